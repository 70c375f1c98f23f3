// The buttons at the top, and the notices under them.

import { call } from "./api.js";
import { launch } from "./consoles.js";
import { button, h, plural } from "./dom.js";
import { act, announce, isSaved, redo, reload, save, state, undo } from "./store.js";

async function writeScripts() {
  if (!isSaved()) await save();
  announce(`Wrote ${(await call("scripts")).join(", ")}.`);
}

export function toolbar() {
  const { problems, vms } = state.view;
  const errors = problems.filter((problem) => !problem.is_warning).length;
  const [level, verdict] = errors
    ? ["error", plural(errors, "error")]
    : problems.length
      ? ["warning", plural(problems.length, "warning")]
      : ["fine", "Valid"];
  const needsValid = {
    disabled: errors > 0,
    title: errors ? "Correct the errors first" : "Saves the scenario first",
  };
  const noScripts = vms.every((vm) => vm.kind !== "post-launched") && {
    disabled: true,
    title: "No VM is post-launched",
  };
  return [
    h(
      "span",
      { className: "name" },
      state.name,
      h("small", { id: "saved" }, isSaved() ? "saved" : "not saved"),
    ),
    vms.length > 0 && h("span", { id: "verdict", className: `badge ${level}` }, verdict),
    h("span", { className: "spacer" }),
    button("undo", "Undo", undo, {
      disabled: !state.past.length,
      title: "Ctrl-Z",
      className: "quiet",
    }),
    button("redo", "Redo", redo, {
      disabled: !state.future.length,
      title: "Ctrl-Shift-Z",
      className: "quiet",
    }),
    button("save", "Save", () => act(save), { title: "Ctrl-S" }),
    button("scripts", "Write launch scripts", () => act(writeScripts), {
      ...needsValid,
      ...noScripts,
    }),
    button("image", "Build image", () => launch("image"), needsValid),
    button("run", "Try in emulator", () => launch("run"), { ...needsValid, className: "primary" }),
  ];
}

export function notices() {
  const { notice, name, revision, diskRevision } = state;
  return [
    revision !== diskRevision &&
      h(
        "div",
        { className: "notice warning" },
        h("span", {}, `${name} has changed on disk.`),
        button("reload", "Load it", () => act(reload)),
        button("overwrite", "Replace it with this version", () => act(() => save(diskRevision))),
      ),
    notice &&
      h(
        "div",
        { className: `notice ${notice.isError ? "error" : "fine"}` },
        h(
          "span",
          {},
          notice.text,
          notice.details.length > 0 && h("pre", { tabIndex: 0 }, notice.details.join("\n")),
        ),
        button("dismiss", "Dismiss", () => act(() => (state.notice = null))),
      ),
  ];
}
