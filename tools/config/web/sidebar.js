// The list of screens and VMs, each with the number of its problems.

import { addVm } from "./assign.js";
import { hasJob } from "./consoles.js";
import { button, colour, h, showSize } from "./dom.js";
import { formOf } from "./forms.js";
import { act, apply, show, state } from "./store.js";

/** @type {(label: import("./dom.js").Child[], screen: typeof state.screen, form?: string) => HTMLElement} */
function entry(label, screen, form) {
  const problems = state.view.problems.filter((problem) => form && formOf(problem.place) === form);
  const level = problems.every((problem) => problem.is_warning) ? "warning" : "error";
  const badge =
    problems.length > 0 && h("span", { className: `badge ${level}` }, `${problems.length}`);
  const isCurrent = state.screen === screen && (!form || state.selected === form);
  const disabled = Boolean(form) && state.view.tree === null;
  return button(`go-${form ?? screen}`, [...label, badge], () => show(screen, form), {
    ariaCurrent: isCurrent ? "page" : null,
    disabled,
  });
}

/** @type {(vm: Vm, index: number) => HTMLElement} */
function vmEntry(vm, index) {
  const role = vm.kind === "service" ? "Service VM" : vm.isCritical ? `${vm.severity} VM` : vm.kind;
  const summary = h("small", {}, role, vm.bytes > 0 && ` · ${showSize(vm.bytes)}`);
  return entry(
    [
      h("i", { className: `dot ${colour(index)}` }),
      h("span", {}, h("b", {}, vm.name || "unnamed"), summary),
    ],
    "machine",
    `vm.${index}`,
  );
}

export function sidebar() {
  const add = async () => {
    await apply([addVm()]);
    Object.assign(state, { screen: "machine", selected: `vm.${state.view.vms.length - 1}` });
  };
  return [
    entry(["Board and start"], "start"),
    h("h4", {}, "Virtual machines"),
    ...state.view.vms.map(vmEntry),
    button("add-vm", "+ Add a VM", () => act(add), {
      className: "link",
      disabled: state.view.tree === null,
    }),
    h("h4", {}, "System"),
    entry(["Hypervisor"], "machine", "hypervisor"),
    entry(["Links"], "machine", "links"),
    entry(["Emulator"], "machine", "emulator"),
    h("h4", {}, "Output"),
    entry(["File"], "file"),
    hasJob() && entry(["Consoles"], "consoles"),
  ];
}
