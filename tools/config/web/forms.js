// The form beside the picture, and the problems beside its fields.

import { removeVm } from "./assign.js";
import { button, byId, colour, h, prose, redraw, sentence } from "./dom.js";
import { fields, problemsOf } from "./fields.js";
import { act, apply, state, valueAt } from "./store.js";

/** Each form's groups of keys. Keys that are not listed come last. @type {Record<string, Record<string, string[]>>} */
const GROUPS = {
  vm: {
    General: ["name", "kind", "cpus", "memory", "severity", "on_crash"],
    Boot: ["kernel", "initrd", "cmdline", "load_address", "entry_address", "module"],
    Launch: ["autostart", "virtio", "uuid"],
    "Real time and scheduling": ["flags", "share_cpus", "weight", "priority", "cache"],
    Passthrough: ["passthrough"],
    "Emulated devices": ["device"],
  },
  hypervisor: {
    General: ["mitigations", "when_stopped", "error_handler"],
    "Console and shell": [
      "console",
      "console_baud",
      "console_stride",
      "console_clock",
      "log_level",
      "shell",
      "shell_host_access",
    ],
    Diagnosis: ["tracing", "profiling", "trace_hub", "gdb"],
    "Secure world": ["seed", "seed_file"],
    Processors: ["microcode", "frequency", "bus_locks", "x2apic"],
    "Power states": ["power"],
    "PCI interrupt lines": ["pci_line"],
  },
};
const BUILT_INS = ["builtin:debian", "builtin:lean", "builtin:busybox"];

/** The titles of the groups that are unfolded. */
const unfolded = new Set(["General", "Boot", "Launch"]);

/** @type {(place: string, schema: Schema, groups: Record<string, string[]>) => (HTMLElement | false)[]} */
function grouped(place, schema, groups) {
  const listed = Object.values(groups).flat();
  const all = {
    ...groups,
    More: Object.keys(schema.properties ?? {}).filter((key) => !listed.includes(key)),
  };
  return Object.entries(all).map(([title, keys]) => {
    const table = valueAt(place);
    const applies =
      title !== "Launch" ||
      table?.kind === "post-launched" ||
      keys.some((key) => table?.[key] !== undefined);
    const group = h(
      "details",
      { open: unfolded.has(title) },
      h("summary", { id: `group:${title}` }, title),
      fields(place, schema, keys),
    );
    group.ontoggle = () => (group.open ? unfolded.add(title) : unfolded.delete(title));
    return keys.length > 0 && applies && group;
  });
}

/** The heading follows the VM's name while that is typed. */
function heading() {
  const index = Number(state.selected.split(".")[1]);
  const vm = state.view.vms[index];
  if (!vm) return [h("h2", {}, sentence(state.selected))];
  const remove = button("remove-vm", "Remove", () => act(() => apply(removeVm(index))), {
    className: "link danger",
    ariaLabel: `Remove ${vm.name}`,
  });
  return [h("h2", {}, h("i", { className: `dot ${colour(index)}` }), vm.name), remove];
}

function body() {
  const { selected, schema } = state;
  const { vm, hypervisor, emulator } = schema.properties ?? {};
  if (selected === "links")
    return [h("div", { className: "plain" }, fields("", schema, ["shared_memory", "serial_link"]))];
  if (selected === "emulator")
    return [
      h(
        "div",
        { className: "plain" },
        h("p", { className: "help" }, prose(emulator.description ?? "")),
        fields(selected, emulator),
      ),
    ];
  if (selected === "hypervisor") return grouped(selected, hypervisor, GROUPS.hypervisor);
  return grouped(selected, vm.items ?? {}, GROUPS.vm);
}

/** @param {boolean} isTyping */
export function drawForm(isTyping) {
  if (!isTyping) {
    const files = h(
      "datalist",
      { id: "files" },
      [...BUILT_INS, ...state.view.files].map((value) => h("option", { value })),
    );
    redraw(
      byId("form"),
      h("div", { id: "form-title" }, heading()),
      problemsOf(state.selected),
      body(),
      files,
    );
  } else {
    redraw(byId("form-title"), heading());
  }
  for (const slot of byId("form").querySelectorAll(".problems")) slot.replaceChildren();
  for (const input of byId("form").querySelectorAll("[aria-invalid]")) input.ariaInvalid = null;
  for (const problem of state.view.problems) {
    const place = nearestField(problem.place);
    const slot = document.getElementById(`problems:${place}`);
    slot?.append(describe(problem));
    slot?.closest("details")?.setAttribute("open", "");
    if (!problem.is_warning) document.getElementById(place)?.setAttribute("aria-invalid", "true");
  }
}

/**
 * The innermost place around `place` that the form shows.
 * @param {string} place
 */
export function nearestField(place) {
  const steps = place.split(".");
  while (steps.length && !document.getElementById(`problems:${steps.join(".")}`)) steps.pop();
  return steps.join(".");
}

/**
 * The form that shows `place`, if one does.
 * @param {string} place
 */
export function formOf(place) {
  if (/^(shared_memory|serial_link)/.test(place)) return "links";
  return place.match(/^(vm\.\d+|hypervisor|emulator)/)?.[0];
}

/** @param {Problem} problem */
export function describe({ is_warning, cause, reason, help }) {
  const details = [reason, help]
    .filter(Boolean)
    .map((text) => sentence(text) + (/[.?]$/.test(text) ? "" : "."));
  return h(
    "span",
    { className: `problem ${is_warning ? "warning" : "error"}` },
    h("b", {}, prose(sentence(cause))),
    h("span", {}, prose(details.join(" "))),
  );
}
