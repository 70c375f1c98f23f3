// Builds the image or tries the scenario, and shows what that prints as it comes.

import { call } from "./api.js";
import { button, byId, colour, h, redraw } from "./dom.js";
import { act, isSaved, save, state } from "./store.js";

const POLL_MS = 400;
const CTRL_A = "\x01";
/** A terminal's colour and cursor sequences. */
const ESCAPES = new RegExp(`${"\x1b"}\\[[0-9;?]*[A-Za-z]`, "g");

let job = await call("job");

/** @param {"image" | "run"} what */
export function launch(what) {
  act(async () => {
    if (!isSaved()) await save();
    job = await call(what);
    state.screen = "consoles";
  });
}

export const hasJob = () => job !== null;

export function consoles() {
  /** @type {(name: string, index: number, all: unknown[]) => HTMLElement} */
  const pane = (name, index, all) => {
    const isHypervisor = index === all.length - 1;
    const line = h("input", {
      id: `keys-${name}`,
      className: "keys",
      ariaLabel: `Input for ${name}`,
      placeholder: "Type a command, then Enter",
      spellcheck: false,
    });
    line.onkeydown = (event) => {
      if (event.key !== "Enter") return;
      // The keys after Ctrl-A reach ten VMs; `n` steps on from the last of them.
      const choose = isHypervisor
        ? ["s"]
        : [`${Math.min(index, 9)}`, ..."n".repeat(Math.max(0, index - 9))];
      const keys = `${choose.map((key) => CTRL_A + key).join("")}${line.value}\r`;
      line.value = "";
      act(() => call("keys", { keys }), line.id);
    };
    return h(
      "section",
      { className: "terminal" },
      h("h3", {}, h("i", { className: `dot ${isHypervisor ? "" : colour(index)}` }), name),
      h("pre", { id: `console-${name}`, tabIndex: 0 }),
      line,
    );
  };
  queueMicrotask(fill);
  return [
    h("div", { id: "job", className: "title" }),
    h("pre", { id: "messages" }),
    h("div", { className: "terminals" }, job?.consoles.map(({ name }) => name).map(pane)),
  ];
}

/** @param {Job} job */
function outcome({ image, isRunning, status }) {
  if (image)
    return isRunning
      ? `Building ${image}…`
      : status === 0
        ? `Built ${image}`
        : `${image} was not built`;
  if (isRunning) return "Running in an emulator";
  return status === 0
    ? "Every VM powered off cleanly"
    : status === 1 || status === 2
      ? "The run failed"
      : "Stopped";
}

function fill() {
  if (!job || state.screen !== "consoles") return;
  const title = outcome(job);
  if (byId("job").firstChild?.textContent !== title) {
    const stop = button("stop", "Stop", () => act(async () => (job = await call("stop")), "stop"));
    redraw(byId("job"), h("h2", {}, title), job.isRunning && stop);
  }
  write(byId("messages"), job.messages);
  for (const { name, text } of job.consoles)
    write(document.getElementById(`console-${name}`), text);
}

/** @type {(pane: HTMLElement | null, raw: string) => void} */
function write(pane, raw) {
  const text = raw.replace(ESCAPES, "");
  if (!pane || pane.textContent === text) return;
  const follows = pane.scrollHeight - pane.scrollTop - pane.clientHeight < 24;
  pane.textContent = text;
  if (follows) pane.scrollTop = pane.scrollHeight;
}

async function poll() {
  const asked = job;
  const answer = asked?.isRunning ? await call("job").catch(() => asked) : asked;
  // A job that began meanwhile is newer than this answer.
  if (job === asked) job = answer;
  fill();
  setTimeout(poll, POLL_MS);
}

setTimeout(poll, POLL_MS);
