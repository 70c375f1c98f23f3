// The edits that move a part of the machine to a VM, or that follow a VM's name.

import { showSize } from "./dom.js";
import { listAt, state, valueAt } from "./store.js";

const MIB = 2 ** 20;
/** The hypervisor keeps the lowest addresses for the Service VM. */
const LOWEST_PLACE = 64 * MIB;
const ALIGNMENT = 2 * MIB;

/** @param {number} bytes */
const sizeText = (bytes) => (bytes % 2 ** 30 ? `${bytes / MIB}M` : `${bytes / 2 ** 30}G`);

/**
 * A choice for each VM that `edits` gives edits for.
 * @param {string} verb with `%` for the VM's name
 * @param {(vm: Vm, index: number) => Edit[] | false} edits
 * @returns {Choice[]}
 */
function forEachVm(verb, edits) {
  return state.view.vms.flatMap((vm, index) => {
    const chosen = edits(vm, index);
    return chosen ? [{ label: verb.split("%").join(vm.name), vm: index, edits: chosen }] : [];
  });
}

/** @param {number} cpu */
export function cpuChoices(cpu) {
  const { vms } = state.view;
  const owners = vms.filter((vm) => vm.cpus.includes(cpu));
  /** @type {(vm: Vm, cpus: number[]) => Edit} */
  const set = (vm, cpus) => ({ place: `vm.${vms.indexOf(vm)}.cpus`, value: cpus });
  /** @param {Vm} vm */
  const take = (vm) =>
    set(
      vm,
      vm.cpus.filter((other) => other !== cpu),
    );
  /** @param {Vm} vm */
  const give = (vm) =>
    set(
      vm,
      [...new Set([...vm.cpus, cpu])].sort((a, b) => a - b),
    );
  /** @param {Vm} vm */
  const agree = (vm) =>
    vm.sharesCpus ? [] : [{ place: `vm.${vms.indexOf(vm)}.share_cpus`, value: true }];
  const canShare = owners.length > 0 && owners.every((vm) => !vm.isCritical);
  return [
    ...forEachVm("Give to %", (vm) => {
      const others = owners.filter((other) => other !== vm);
      return (others.length > 0 || owners.length === 0) && [...others.map(take), give(vm)];
    }),
    ...forEachVm(
      "Share with %",
      (vm) =>
        canShare &&
        !vm.isCritical &&
        !owners.includes(vm) && [...[...owners, vm].flatMap(agree), give(vm)],
    ),
    ...(owners.length ? [{ label: "Leave unused", edits: owners.map(take) }] : []),
  ];
}

/**
 * @param {number} owner the VM that has this memory, or -1 if it is what is left
 * @param {number} bytes
 */
export function memoryChoices(owner, bytes) {
  const step = Math.min(256 * MIB, 2 ** Math.floor(Math.log2(bytes / 2)));
  if (step < MIB) return [];
  /** @type {(index: number, change: number) => Edit} */
  const resize = (index, change) => ({
    place: `vm.${index}.memory`,
    value: sizeText(state.view.vms[index].bytes + change),
  });
  const take = owner < 0 ? [] : [resize(owner, -step)];
  /** @param {Vm} vm */
  const hasSize = (vm) => vm.bytes > 0 || vm.kind !== "service";
  return [
    ...forEachVm(
      `Give ${showSize(step)} to %`,
      (vm, index) => index !== owner && hasSize(vm) && [...take, resize(index, step)],
    ),
    ...(owner < 0 ? [] : [{ label: `Release ${showSize(step)}`, edits: take }]),
  ];
}

/**
 * @param {number} owner the VM that is placed in this range, or -1
 * @param {number} start
 * @param {number} end
 */
export function rangeChoices(owner, start, end) {
  const address = Math.ceil(Math.max(start, LOWEST_PLACE) / ALIGNMENT) * ALIGNMENT;
  const release = owner < 0 ? [] : [{ place: `vm.${owner}.host_address`, value: null }];
  /** @param {Vm} vm */
  const fits = (vm) => vm.kind === "pre-launched" && address + vm.bytes <= end;
  return [
    ...forEachVm(
      "Place % here",
      (vm, index) =>
        index !== owner &&
        fits(vm) && [...release, { place: `vm.${index}.host_address`, value: address }],
    ),
    ...(owner < 0 ? [] : [{ label: "Let the hypervisor choose", edits: release }]),
  ];
}

/** @param {Cache} cache */
const maskKey = (cache) => (cache.level === 2 ? "l2_mask" : "l3_mask");

/**
 * The ways of `cache` that `vm` may fill.
 * @param {Vm} vm
 * @param {Cache} cache
 */
export function waysOf(vm, cache) {
  const masks = vm.cache.map((entry) => entry[maskKey(cache)]);
  const all = [...Array(Math.min(cache.mask_bits, 32)).keys()];
  return all.filter(
    (way) => !masks.length || masks.some((mask) => mask === null || (mask >>> way) & 1),
  );
}

/**
 * A mask is one run of ways. So the VM's run grows to reach `way`, and each other VM keeps the
 * longer side of what it had.
 * @param {Cache} cache
 * @param {number} way
 */
export function wayChoices(cache, way) {
  const { vms } = state.view;
  /** @type {(vm: Vm, ways: number[] | null) => Edit[]} */
  const set = (vm, ways) => {
    const value = ways && ways.reduce((mask, bit) => mask + 2 ** bit, 0);
    const entries = vm.cache.length || !ways ? [...vm.cache.keys()] : [0];
    return entries.map((entry) => ({
      place: `vm.${vms.indexOf(vm)}.cache.${entry}.${maskKey(cache)}`,
      value,
    }));
  };
  const give = forEachVm("Give to %", (vm) => {
    const had = waysOf(vm, cache);
    const run = had.length < cache.mask_bits ? [...had, way] : [way];
    const [first, last] = [Math.min(...run), Math.max(...run)];
    const ways = vms.map((other) => {
      if (other === vm)
        return Array.from({ length: last - first + 1 }, (_, offset) => first + offset);
      const below = waysOf(other, cache).filter((bit) => bit < first);
      const above = waysOf(other, cache).filter((bit) => bit > last);
      return below.length > above.length ? below : above;
    });
    return (
      ways.every((kept) => kept.length) && vms.flatMap((each, index) => set(each, ways[index]))
    );
  });
  return [
    ...give,
    { label: "Share all ways among all VMs", edits: vms.flatMap((vm) => set(vm, null)) },
  ];
}

/** @param {string} address */
export function deviceChoices(address) {
  const { vms } = state.view;
  const take = vms.flatMap((vm, index) =>
    vm.pci.includes(address)
      ? [{ place: `vm.${index}.passthrough.pci.${vm.pci.indexOf(address)}`, value: null }]
      : [],
  );
  const give = forEachVm("Give to %", (vm, index) => {
    if (vm.kind === "service") return take.length > 0 && take;
    return (
      !vm.pci.includes(address) && [
        ...take,
        { place: `vm.${index}.passthrough.pci.${vm.pci.length}`, value: { address } },
      ]
    );
  });
  const isOrphan = take.length && vms.every((vm) => vm.kind !== "service");
  return [...give, ...(isOrphan ? [{ label: "Leave unused", edits: take }] : [])];
}

/**
 * The places of the tables whose `vm` is `name`, last first so that they can be removed in turn.
 * @param {string} name
 * @param {Tree} tree
 */
export function referencesTo(name, tree) {
  /** @type {(list: string) => string[]} */
  const places = (list) => listAt(list, tree).map((_, index) => `${list}.${index}`);
  const members = [
    ...places("shared_memory").flatMap((region) => places(`${region}.peers`)),
    ...places("serial_link").flatMap((link) => places(`${link}.ends`)),
    "hypervisor.error_handler",
    "hypervisor.gdb",
  ];
  return members.filter((place) => valueAt(`${place}.vm`, tree) === name).reverse();
}

/** @param {number} index */
export function removeVm(index) {
  const references = referencesTo(state.view.vms[index].name, state.view.tree);
  // A cable goes with either of its ends.
  const places = new Set(references.map((place) => place.replace(/\.ends\.\d+$/, "")));
  return [...places, `vm.${index}`].map((place) => ({ place, value: null }));
}

/** @returns {Edit} */
export function addVm() {
  const { vms, board } = state.view;
  const numbers = [...Array(vms.length + 1).keys()];
  const name = numbers
    .map((number) => `vm${number + 1}`)
    .find((name) => vms.every((vm) => vm.name !== name));
  const cpus = [...Array(board?.cpu.length || 64).keys()].filter((cpu) =>
    vms.every((vm) => !vm.cpus.includes(cpu)),
  );
  const guest = { kernel: "builtin:debian", initrd: "builtin:busybox", cmdline: "console=ttyS0" };
  return {
    place: `vm.${vms.length}`,
    value: { name, cpus: cpus.slice(0, 1), memory: "256M", ...guest },
  };
}
