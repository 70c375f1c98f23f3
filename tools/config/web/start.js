// The first screen: choose a board, then a scenario to start from.

import { call } from "./api.js";
import { button, colour, h, plural, prose } from "./dom.js";
import { act, advance, announce, apply, state } from "./store.js";

/** The server refuses more, so there is no use in reading it. */
const LARGEST_FILE = 16 * 2 ** 20;

export function start() {
  const { board, tree, templates } = state.view;
  const known = (/** @type {string} */ name, /** @type {number} */ index) =>
    button(`board-${index}`, name, () => act(() => apply([{ place: "board", value: name }])), {
      ariaPressed: String(name === tree?.board),
    });
  return [
    h(
      "div",
      { className: "title" },
      h("h2", {}, "Divide a machine"),
      h(
        "p",
        {},
        "Start from a board and a reference scenario. You can change all of it afterwards.",
      ),
    ),
    h(
      "section",
      { className: "card" },
      h(
        "h3",
        {},
        "1. Board",
        h("small", {}, board ? `${board.name} · ${plural(board.cpu.length, "CPU")}` : "Optional"),
      ),
      h(
        "p",
        { className: "help" },
        prose(
          "Run `bulkhead inspect -o board.toml` on the board, or import the board file of an ACRN project.",
        ),
      ),
      h(
        "div",
        { className: "row" },
        state.boards.map(known),
        picker("pick-board", "Load or import a board…"),
      ),
    ),
    h(
      "section",
      { className: "card" },
      h(
        "h3",
        {},
        "2. Scenario",
        h("small", {}, board ? "Fitted to this board" : "For a board with four CPUs"),
      ),
      h("div", { className: "templates" }, templates.map(template)),
      h(
        "div",
        { className: "row" },
        picker("pick-scenario", "Start from a file…"),
        h("p", { className: "help" }, "A Bulkhead scenario, or ACRN's scenario and launch files."),
      ),
    ),
  ];
}

/** @param {Template} template */
function template({ id, title, summary, lacks, vms }) {
  const choose = () =>
    act(async () => open(await call("template", { text: state.view.text, template: id })));
  const block = (/** @type {Vm} */ vm, /** @type {number} */ index) =>
    h(
      "span",
      { className: `tag ${colour(index)}` },
      h("b", {}, vm.name),
      plural(vm.cpus.length, "CPU"),
    );
  const content = [
    h("b", {}, title),
    h("span", { className: "help" }, summary),
    h("span", { className: "blocks" }, vms?.map(block) ?? lacks),
  ];
  return button(`template-${id}`, content, choose, { disabled: !vms });
}

/** @param {View} view */
function open(view) {
  advance(view);
  if (view.vms.length) Object.assign(state, { screen: "machine", selected: "vm.0" });
}

/** @type {(id: string, label: string) => HTMLElement} */
function picker(id, label) {
  const input = h("input", {
    id: `${id}-input`,
    type: "file",
    accept: ".toml,.xml",
    multiple: true,
    hidden: true,
  });
  input.onchange = () => act(() => upload([...(input.files ?? [])]));
  return h(
    "span",
    {},
    button(id, label, () => input.click()),
    input,
  );
}

/** @param {File[]} chosen */
async function upload(chosen) {
  // The server decodes them, so that every encoding gives what it gives on the command line.
  const read = async (/** @type {File} */ file) => [
    file.name,
    Array.from(
      await file
        .slice(0, LARGEST_FILE + 1)
        .arrayBuffer()
        .then((bytes) => new Uint8Array(bytes)),
      (byte) => String.fromCharCode(byte),
    ).join(""),
  ];
  const { view, notes, boards } = await call("upload", {
    text: state.view.text,
    files: await Promise.all(chosen.map(read)),
  });
  state.boards = boards;
  open(view);
  if (notes.length)
    announce(
      `Imported, with ${plural(notes.length, "note")}. They are kept in the file as comments.`,
      notes,
    );
}
