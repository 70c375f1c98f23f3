// The state of the page. The file's text is the only truth: every change makes a new text.

import { call } from "./api.js";

const opened = await call("open");

export const state = {
  ...opened,
  /** The text that is on disk, as far as the page knows. */
  savedText: opened.revision ? opened.view.text : null,
  /** Differs from `revision` once someone else has changed the file. */
  diskRevision: opened.revision,
  /** @type {View[]} */
  past: [],
  /** @type {View[]} */
  future: [],
  /** @type {"start" | "machine" | "file" | "consoles"} */
  screen: opened.view.tree === null ? "file" : opened.view.vms.length ? "machine" : "start",
  /** What the form shows: "hypervisor", "links", "emulator", or a VM's place such as "vm.0". */
  selected: opened.view.vms.length ? "vm.0" : "hypervisor",
  /** @type {{ text: string, isError: boolean, details: string[] } | null} */
  notice: null,
};

/** @type {(isTyping: boolean) => void} */
let draw = () => {};
let queue = Promise.resolve();
let waiting = 0;
/** The field whose keystrokes make up the last step of the history. */
let typedInto = "";

/** @param {typeof draw} listener */
export function onChange(listener) {
  draw = listener;
}

/**
 * Runs actions one after another, each on the result of the last, and then draws the page.
 * @param {() => unknown} action
 * @param {string} [field] the field being typed into, which must not be drawn over
 */
export function act(action, field = "") {
  waiting += 1;
  document.body.ariaBusy = "true";
  queue = queue.then(async () => {
    typedInto = typedInto === field ? field : "";
    try {
      await action();
    } catch (error) {
      state.notice = { text: /** @type {Error} */ (error).message, isError: true, details: [] };
    }
    draw(field !== "");
    waiting -= 1;
    document.body.ariaBusy = String(waiting > 0);
  });
}

/**
 * Makes `view` the present, as one step that can be undone.
 * @param {View} view
 */
export function advance(view) {
  if (view.text !== state.view.text) {
    state.past.push(state.view);
    state.future = [];
  }
  state.view = view;
}

/** @param {Edit[]} edits */
export async function apply(edits) {
  advance(await call("edit", { text: state.view.text, edits }));
}

/**
 * Applies a field's whole value to the text as it was before the first keystroke, so that
 * undoing takes one step, and passing through an empty field loses nothing.
 * @param {string} field
 * @param {(before: View) => { text: string, edits: Edit[] }} change
 */
export function type(field, change) {
  act(async () => {
    const before = (typedInto && state.past.at(-1)) || state.view;
    const view = await call("edit", change(before));
    if (!typedInto) state.past.push(before);
    typedInto = field;
    Object.assign(state, { view, future: [] });
  }, field);
}

/**
 * @param {"past" | "future"} from
 * @param {"past" | "future"} to
 */
function travel(from, to) {
  act(() => {
    const view = state[from].pop();
    if (!view) return;
    state[to].push(state.view);
    state.view = view;
  });
}

export const undo = () => travel("past", "future");
export const redo = () => travel("future", "past");

/**
 * @param {typeof state.screen} screen
 * @param {string} [selected]
 */
export function show(screen, selected = state.selected) {
  act(() => Object.assign(state, { screen, selected }));
}

/**
 * @param {string} text
 * @param {string[]} [details]
 */
export function announce(text, details = []) {
  state.notice = { text, isError: false, details };
}

export function isSaved() {
  return state.view.text === state.savedText && state.revision === state.diskRevision;
}

/** @param {string} [revision] the version on disk that may be replaced */
export async function save(revision = state.revision) {
  const saved = await call("save", { text: state.view.text, revision });
  if (saved === null) {
    state.diskRevision = await call("revision");
    throw new Error("Nothing was saved, because the file has changed on disk.");
  }
  Object.assign(state, { revision: saved, diskRevision: saved, savedText: state.view.text });
  state.notice = null;
}

/** Takes the file as it is on disk. Undo brings the page's version back. */
export async function reload() {
  const { view, revision, boards } = await call("open");
  advance(view);
  const savedText = revision ? view.text : null;
  Object.assign(state, { revision, diskRevision: revision, savedText, boards, notice: null });
}

/**
 * The value at a place such as `vm.0.memory`.
 * @param {string} place
 * @param {Tree} [tree]
 */
export function valueAt(place, tree = state.view.tree) {
  return place.split(".").reduce((value, key) => value?.[key], tree);
}

/**
 * @param {string} place
 * @param {Tree} [tree]
 * @returns {Tree[]}
 */
export function listAt(place, tree) {
  const value = valueAt(place, tree);
  return Array.isArray(value) ? value : [];
}
