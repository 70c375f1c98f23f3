// The file's text, for what is quicker to type, and the list of all problems.

import { button, byId, h, plural } from "./dom.js";
import { describe, formOf, nearestField } from "./forms.js";
import { act, show, state, type } from "./store.js";

export function editor() {
  const area = h("textarea", {
    id: "text",
    ariaLabel: state.name,
    spellcheck: false,
    value: state.view.text,
  });
  area.oninput = () => {
    const text = area.value;
    type("text", () => ({ text, edits: [] }));
  };
  return [
    h(
      "div",
      { className: "title" },
      h("h2", {}, state.name),
      h("p", {}, "Every change elsewhere is a change to this text. Your comments and order stay."),
    ),
    area,
  ];
}

/** @param {Problem} problem */
function goTo({ place, line }) {
  const form = state.screen !== "file" && formOf(place);
  show(form ? "machine" : "file", form || state.selected);
  // The field exists only once the page has been drawn.
  act(() => {
    if (form) return document.getElementById(nearestField(place))?.focus();
    const area = /** @type {HTMLTextAreaElement} */ (byId("text"));
    const lines = area.value.split("\n");
    const start = lines
      .slice(0, Math.max(0, line - 1))
      .reduce((sum, text) => sum + text.length + 1, 0);
    area.setSelectionRange(start, start + (lines[line - 1]?.length ?? 0));
    area.focus();
  }, "focus");
}

export function problemList() {
  const { problems } = state.view;
  const entry = (/** @type {Problem} */ problem, /** @type {number} */ index) =>
    button(
      `problem-${index}`,
      [
        describe(problem),
        h("code", {}, `${problem.file.split("/").at(-1)}${problem.line ? `:${problem.line}` : ""}`),
      ],
      () => goTo(problem),
    );
  return (
    problems.length > 0 &&
    h(
      "section",
      { className: "card" },
      h("h3", {}, plural(problems.length, "problem")),
      problems.map(entry),
    )
  );
}
