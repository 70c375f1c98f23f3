// The picture of the machine: who owns each CPU, memory range, cache way and device.

import {
  cpuChoices,
  deviceChoices,
  memoryChoices,
  rangeChoices,
  wayChoices,
  waysOf,
} from "./assign.js";
import { button, byId, bytesOf, colour, h, hex, plural, redraw, showSize } from "./dom.js";
import { act, apply, show, state } from "./store.js";

const BRIDGE_CLASS = 0x06;
/** Smaller ranges of RAM are gaps between firmware's areas, and hold no VM. */
const SMALLEST_RANGE = 16 * 2 ** 20;

/** @typedef {import("./dom.js").Child} Child */

export function picture() {
  const { board, vms } = state.view;
  const ram = board?.ram.reduce((sum, range) => sum + bytesOf(range.size), 0) ?? 0;
  const facts = board && [
    board.processor,
    plural(board.cpu.length, "CPU"),
    showSize(ram),
    board.iommu.length ? "IOMMU" : "no IOMMU",
  ];
  const caches = [2, 3].flatMap(
    (level) => board?.cache.find((cache) => cache.level === level && cache.mask_bits) ?? [],
  );
  return [
    h(
      "div",
      { className: "title" },
      h("h2", {}, board ? board.name || "The board" : "Any board"),
      h(
        "p",
        {},
        facts
          ? facts.filter(Boolean).join(" · ")
          : [
              "No board is loaded, so nothing is checked against hardware. ",
              button("load-board", "Load a board", () => show("start"), { className: "link" }),
            ],
      ),
    ),
    section("CPUs", "Click any part to give it to a VM.", cpus(board, vms)),
    section("Memory", "", amounts(ram, vms), board && ranges(board, vms)),
    ...caches.map((cache) =>
      section(`L${cache.level} cache`, plural(cache.mask_bits, "way"), ways(cache, vms)),
    ),
    board && board.pci.length > 0 && section("Devices", "", devices(board, vms)),
  ];
}

/** @type {(title: string, hint: string, ...content: Child[]) => HTMLElement} */
function section(title, hint, ...content) {
  return h("section", { className: "card" }, h("h3", {}, title, h("small", {}, hint)), ...content);
}

/**
 * A part of the machine, which opens its menu when pressed.
 * @param {{ id: string, title: string, owners: number[], choices: () => Choice[] }} about
 * @param {...(Child | Child[])} content
 */
function part({ id, title, owners, choices }, ...content) {
  const names = owners.map((vm) => state.view.vms[vm].name).join(", ") || "unused";
  const className = `part ${owners.length ? colour(owners[0]) : "unowned"}`;
  const label = `${title}: ${names}`;
  return button(id, content.flat(), () => openMenu(byId(id), title, choices()), {
    className,
    title: label,
    ariaLabel: label,
    ariaHasPopup: "menu",
  });
}

/** @param {number[]} owners */
function tags(owners) {
  const tag = (/** @type {number} */ vm) =>
    h("span", { className: `tag ${colour(vm)}` }, state.view.vms[vm].name);
  return h(
    "span",
    { className: "tags" },
    owners.length ? owners.map(tag) : h("span", { className: "none" }, "unused"),
  );
}

/** @type {(vms: Vm[], owns: (vm: Vm) => boolean) => number[]} */
const ownersBy = (vms, owns) => vms.flatMap((vm, index) => (owns(vm) ? [index] : []));

/** @type {(board: Board | null, vms: Vm[]) => HTMLElement} */
function cpus(board, vms) {
  const used = Math.min(63, Math.max(2, ...vms.flatMap((vm) => vm.cpus)));
  /** @type {(Cpu | undefined)[]} */
  const all = board?.cpu.length ? board.cpu : Array(Math.min(64, used + 2)).fill(undefined);
  /** @type {Map<string, number[]>} */
  const cores = new Map();
  all.forEach((cpu, index) => {
    const core = typeof cpu?.core === "number" ? `${cpu.package}/${cpu.core}` : `${index}`;
    cores.set(core, [...(cores.get(core) ?? []), index]);
  });
  const thread = (/** @type {number} */ cpu) => {
    const owners = ownersBy(vms, (vm) => vm.cpus.includes(cpu));
    return part(
      { id: `cpu-${cpu}`, title: `CPU ${cpu}`, owners, choices: () => cpuChoices(cpu) },
      h("b", {}, `CPU ${cpu}`),
      tags(owners),
    );
  };
  const core = (/** @type {number[]} */ threads, /** @type {number} */ index) => {
    const element = h(
      "div",
      { className: "core" },
      h(
        "small",
        {},
        `Core ${index}`,
        all[threads[0]]?.core_type && ` · ${all[threads[0]]?.core_type}`,
      ),
      h("div", {}, threads.map(thread)),
    );
    element.style.setProperty("--threads", `${threads.length}`);
    return element;
  };
  return h("div", { className: "cores" }, [...cores.values()].map(core));
}

/** @type {(element: HTMLElement, bytes: number) => HTMLElement} */
function sized(element, bytes) {
  element.style.flexGrow = `${bytes / 2 ** 20}`;
  return element;
}

/** @type {(ram: number, vms: Vm[]) => HTMLElement} */
function amounts(ram, vms) {
  const service = vms.findIndex((vm) => vm.kind === "service");
  const lent = vms.reduce((sum, vm) => sum + (vm.kind === "post-launched" ? vm.bytes : 0), 0);
  const own = vms.map((vm, index) => Math.max(0, vm.bytes - (index === service ? lent : 0)));
  const taken = own.reduce((sum, bytes) => sum + bytes, 0);
  const left = ram ? ram - taken : Math.max(taken / 2, 2 ** 29);
  const heirs = vms[service]?.bytes === 0 ? [service] : [];
  const segment = (/** @type {Vm} */ vm, /** @type {number} */ index) =>
    own[index] > 0 &&
    sized(
      part(
        {
          id: `memory-${index}`,
          title: "Memory",
          owners: [index],
          choices: () => memoryChoices(index, vm.bytes),
        },
        h("b", {}, vm.name),
        h("span", {}, showSize(own[index]), vm.kind === "post-launched" && ", lent"),
      ),
      own[index],
    );
  const rest = part(
    {
      id: "memory-left",
      title: "The memory that is left",
      owners: heirs,
      choices: () => memoryChoices(-1, left),
    },
    h("b", {}, heirs.length ? vms[service].name : "unused"),
    h("span", {}, ram ? showSize(left) : "all that is left"),
  );
  return h("div", { className: "bar" }, left > 0 && sized(rest, left), vms.map(segment));
}

/** @type {(board: Board, vms: Vm[]) => HTMLElement} */
function ranges(board, vms) {
  /** @type {(owner: number, start: number, end: number) => Child} */
  const piece = (owner, start, end) =>
    (owner >= 0 || end - start >= SMALLEST_RANGE) &&
    sized(
      part(
        {
          id: `range-${hex(start)}`,
          title: `RAM at ${hex(start)}–${hex(end - 1)}`,
          owners: owner < 0 ? [] : [owner],
          choices: () => rangeChoices(owner, start, end),
        },
        h("code", {}, hex(start)),
        h("span", {}, owner < 0 ? showSize(end - start) : vms[owner].name),
      ),
      end - start,
    );
  const pieces = board.ram.flatMap((range) => {
    const end = range.start + bytesOf(range.size);
    const placed = vms.flatMap(({ address, bytes }, vm) =>
      address !== null && address < end && address + bytes > range.start
        ? [{ vm, from: Math.max(address, range.start), to: Math.min(address + bytes, end) }]
        : [],
    );
    placed.sort((a, b) => a.from - b.from);
    const after = (/** @type {number} */ index) => placed[index - 1]?.to ?? range.start;
    return [
      ...placed.flatMap(({ vm, from, to }, index) => [
        piece(-1, after(index), from),
        piece(vm, from, to),
      ]),
      piece(-1, after(placed.length), end),
    ];
  });
  return h(
    "div",
    {},
    h("h4", {}, "Physical ranges", h("small", {}, "The hypervisor places each VM, unless you do.")),
    h("div", { className: "bar ranges" }, pieces),
  );
}

/** @type {(cache: Cache, vms: Vm[]) => HTMLElement} */
function ways(cache, vms) {
  const way = (/** @type {number} */ way) => {
    const owners = ownersBy(vms, (vm) => waysOf(vm, cache).includes(way));
    const about = {
      id: `l${cache.level}-way-${way}`,
      title: `L${cache.level} way ${way}`,
      owners,
      choices: () => wayChoices(cache, way),
    };
    const element = part(
      about,
      h("span", {}, `${way}`),
      h(
        "span",
        { className: "stripes" },
        owners.map((vm) => h("i", { className: colour(vm) })),
      ),
    );
    element.classList.toggle("shared", owners.length > 1);
    return element;
  };
  return h(
    "div",
    { className: "bar ways" },
    [...Array(Math.min(cache.mask_bits, 32)).keys()].map(way),
  );
}

/** @type {(board: Board, vms: Vm[]) => HTMLElement} */
function devices(board, vms) {
  const device = (/** @type {PciDevice} */ { address, name }) => {
    const listed = ownersBy(vms, (vm) => vm.pci.includes(address));
    const owners = listed.length ? listed : ownersBy(vms, (vm) => vm.kind === "service");
    const [kind, ...model] = name.split(": ");
    const element = part(
      {
        id: `pci-${address}`,
        title: `${address} ${name}`,
        owners,
        choices: () => deviceChoices(address),
      },
      h("b", {}, kind || "Device"),
      tags(owners),
      h("span", { className: "model" }, h("code", {}, address), ` ${model.join(": ")}`),
    );
    element.classList.toggle("inherited", !listed.length);
    return element;
  };
  return h(
    "div",
    { className: "devices" },
    board.pci.filter((device) => device.class >> 16 !== BRIDGE_CLASS).map(device),
  );
}

/** @type {(anchor: HTMLElement, title: string, choices: Choice[]) => void} */
function openMenu(anchor, title, choices) {
  const menu = /** @type {HTMLDialogElement} */ (byId("menu"));
  const entries = choices.map(({ label, vm, edits }, index) => {
    const choose = () => {
      menu.close();
      act(() => apply(edits));
    };
    return button(
      `choice-${index}`,
      [h("i", { className: vm === undefined ? "dot" : `dot ${colour(vm)}` }), label],
      choose,
      { role: "menuitem" },
    );
  });
  redraw(
    menu,
    h("h4", {}, title),
    h("div", { role: "menu" }, entries),
    !entries.length && h("p", {}, "No VM can take this."),
  );
  menu.onclick = (event) => event.target === menu && menu.close();
  menu.onkeydown = (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (!step) return;
    event.preventDefault();
    entries
      .at((entries.findIndex((entry) => entry === document.activeElement) + step) % entries.length)
      ?.focus();
  };
  menu.showModal();
  const [at, size] = [anchor.getBoundingClientRect(), menu.getBoundingClientRect()];
  menu.style.left = `${Math.max(8, Math.min(at.left, innerWidth - size.width - 8))}px`;
  menu.style.top = `${Math.max(8, Math.min(at.bottom + 6, innerHeight - size.height - 8))}px`;
}
