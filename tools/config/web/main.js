// Draws the page from its state, and listens to the keyboard and the disk.

import { call } from "./api.js";
import { consoles } from "./consoles.js";
import { byId, h, redraw } from "./dom.js";
import { editor, problemList } from "./file.js";
import { drawForm } from "./forms.js";
import { picture } from "./picture.js";
import { sidebar } from "./sidebar.js";
import { start } from "./start.js";
import { act, isSaved, onChange, redo, save, state, undo } from "./store.js";
import { notices, toolbar } from "./toolbar.js";

const DISK_POLL_MS = 1500;
const SCREENS = { start, machine: picture, file: editor, consoles };

/** @param {boolean} isTyping */
function draw(isTyping) {
  if (state.screen === "machine" && state.view.tree === null) state.screen = "file";
  if (state.selected.startsWith("vm.") && !state.view.vms[Number(state.selected.slice(3))])
    state.selected = "hypervisor";
  const { screen } = state;
  document.title = `${state.name} – Bulkhead`;
  document.body.className = screen;
  redraw(byId("toolbar"), toolbar());
  redraw(byId("notices"), notices());
  redraw(byId("sidebar"), sidebar());
  // The machine's fields are in the form. Other screens have their own, which typing must keep.
  if (!isTyping || screen === "machine")
    redraw(byId("screen"), SCREENS[screen](), h("div", { id: "problem-list" }));
  const hasList =
    screen === "machine" ||
    screen === "file" ||
    state.view.problems.some(({ place }) => place === "board");
  redraw(byId("problem-list"), hasList && problemList());
  if (screen === "machine") drawForm(isTyping);
}

addEventListener("keydown", (event) => {
  const action = { s: () => act(save), z: event.shiftKey ? redo : undo, y: redo }[
    event.key.toLowerCase()
  ];
  if (!action || !(event.ctrlKey || event.metaKey) || document.activeElement?.matches(".keys"))
    return;
  event.preventDefault();
  action();
});

addEventListener("beforeunload", (event) => {
  if (state.past.length && !isSaved()) event.preventDefault();
});

async function watchDisk() {
  const known = state.diskRevision;
  const revision = await call("revision").catch(() => known);
  // It may have been the page's own saving, so ask again once that is done.
  if (revision !== known) act(async () => (state.diskRevision = await call("revision")), "disk");
  setTimeout(watchDisk, DISK_POLL_MS);
}

onChange(draw);
act(() => setTimeout(watchDisk, DISK_POLL_MS));
