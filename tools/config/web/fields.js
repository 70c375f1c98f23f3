// Turns a part of the JSON Schema into inputs. A key that is added to the model appears by itself.

import { referencesTo } from "./assign.js";
import { button, h, hex, prose, sentence } from "./dom.js";
import { act, apply, listAt, state, type, valueAt } from "./store.js";

/** Labels that do not follow from the key. @type {Record<string, string>} */
const WORDS = {
  cmdline: "command line",
  cpus: "CPUs",
  share_cpus: "share CPUs",
  initrd: "initial RAM disk",
  uuid: "UUID",
  vm: "VM",
  pci: "PCI devices",
  mmio: "MMIO",
  irq: "interrupt line",
  guest_irq: "guest interrupt line",
  com: "COM port",
  mac: "MAC address",
  gdb: "GDB",
  iommu: "IOMMU",
  l2_mask: "L2 ways",
  l3_mask: "L3 ways",
  timeout_ms: "time-out",
  module: "modules",
  device: "devices",
  interrupt: "interrupt lines",
  cache: "allocations",
  virtio: "virtio devices",
  serial_link: "serial links",
  accept_dma_without_iommu: "accept DMA without an IOMMU",
};
/** Keys that belong to some types of device only. @type {Record<string, string[]>} */
const TYPES_OF_KEY = {
  com: ["uart"],
  irq: ["uart"],
  far_end: ["uart"],
  timeout_ms: ["watchdog"],
  port: ["null", "zero", "exit", "watchdog", "irq-lines"],
  mmio: ["null", "zero", "exit", "watchdog"],
  size: ["null", "zero", "block", "nvme", "virtio-blk"],
  file: ["nvme", "virtio-blk"],
  path: ["block", "console"],
  read_only: ["block"],
  queues: ["block"],
  tap: ["net"],
  mac: ["net"],
  backend: ["console"],
};
const FILE_KEYS = ["kernel", "initrd", "file", "seed_file"];

/** @param {string} place */
const keyOf = (place) => place.slice(place.lastIndexOf(".") + 1);
/** @param {string} place */
const labelOf = (place) => sentence(WORDS[keyOf(place)] ?? keyOf(place).replaceAll("_", " "));
/** @type {(place: string, value: Tree) => void} */
const set = (place, value) => act(() => apply([{ place, value }]));

/**
 * Where the problems of `place` appear, and those inside it that have no field.
 * @param {string} place
 */
export const problemsOf = (place) =>
  h("div", { id: `problems:${place}`, className: "problems", ariaLive: "polite" });

/** @param {Schema} schema */
const helpOf = (schema) => h("p", { className: "help" }, prose(schema.description ?? ""));

/**
 * The fields of a table.
 * @param {string} place
 * @param {Schema} schema
 * @param {string[]} [keys]
 * @returns {HTMLElement[]}
 */
export function fields(place, schema, keys = Object.keys(schema.properties ?? {})) {
  const table = valueAt(place);
  const fits = (/** @type {string} */ key) =>
    !table?.type || key in table || (TYPES_OF_KEY[key]?.includes(table.type) ?? true);
  return keys
    .filter(fits)
    .map((key) =>
      field(
        place ? `${place}.${key}` : key,
        schema.properties?.[key] ?? {},
        schema.required?.includes(key),
      ),
    );
}

/** @type {(place: string, schema: Schema, isRequired?: boolean) => HTMLElement} */
function field(place, schema, isRequired = false) {
  if (schema.items?.type === "object") return list(place, schema, schema.items);
  if (schema.items?.oneOf) return flags(place, schema, schema.items.oneOf);
  if (schema.type === "object") return table(place, schema);
  if (schema.type === "boolean" && "default" in schema) {
    const isOn = (valueAt(place) ?? schema.default) === true;
    return h(
      "div",
      { className: "field" },
      checkbox(place, labelOf(place), schema, isOn, (on) => set(place, on)),
      problemsOf(place),
    );
  }
  const control = choiceFor(place, schema, isRequired) ?? [input(place, schema)];
  const chosen = schema.oneOf?.find(
    (choice) => choice.const === (valueAt(place) ?? schema.default),
  );
  const help = [
    helpOf(schema),
    chosen?.const && helpOf({ description: `\`${chosen.const}\`: ${chosen.description}` }),
  ];
  return h(
    "div",
    { className: "field" },
    h("label", { htmlFor: place }, labelOf(place)),
    h("div", { className: "controls" }, control),
    problemsOf(place),
    help,
  );
}

/** @type {(id: string, label: string, schema: Schema, checked: boolean, change: (on: boolean) => void) => HTMLElement} */
function checkbox(id, label, schema, checked, change) {
  const box = h("input", { id, type: "checkbox", checked, onchange: () => change(box.checked) });
  return h("label", { className: "check" }, box, h("span", {}, label), helpOf(schema));
}

/** @type {(place: string, schema: Schema, choices: Schema[]) => HTMLElement} */
function flags(place, schema, choices) {
  const boxes = choices.map((choice) => {
    const flag = choice.const ?? "";
    const toggled = (/** @type {boolean} */ on) => [
      ...listAt(place).filter((other) => other !== flag),
      ...(on ? [flag] : []),
    ];
    return checkbox(`${place}:${flag}`, flag, choice, listAt(place).includes(flag), (on) =>
      act(() => apply([{ place, value: toggled(on) }])),
    );
  });
  return h(
    "div",
    { className: "field", role: "group", ariaLabel: schema.description },
    problemsOf(place),
    boxes,
  );
}

/** @type {(place: string, schema: Schema, isRequired: boolean) => HTMLElement[] | undefined} */
function choiceFor(place, schema, isRequired) {
  /** @type {[string, Tree][] | undefined} */
  let options = schema.oneOf?.map((choice) =>
    choice.const
      ? [choice.const, choice.const]
      : [Object.keys(choice.properties ?? {})[0], blank(choice)],
  );
  if (schema.type === "boolean")
    options = [
      ["yes", true],
      ["no", false],
    ];
  if (keyOf(place) === "vm") options = state.view.vms.map((vm) => [vm.name, vm.name]);
  if (!options) return undefined;
  if (!isRequired && !("default" in schema)) options.unshift(["automatic", null]);
  const value = valueAt(place) ?? schema.default ?? null;
  const tableKey = value && typeof value === "object" ? Object.keys(value)[0] : undefined;
  const chosen = options.findIndex(([name, option]) => option === value || name === tableKey);
  const values = options.map(([, option]) => option);
  const select = h(
    "select",
    { id: place, selectedIndex: chosen, onchange: () => set(place, values[select.selectedIndex]) },
    options.map(([name]) => h("option", {}, name)),
  );
  const inner = tableKey && schema.oneOf?.[chosen]?.properties?.[tableKey];
  return inner ? [select, input(`${place}.${tableKey}`, inner)] : [select];
}

/** @type {(place: string, schema: Schema) => HTMLElement} */
function input(place, schema) {
  const value = valueAt(place);
  const isHex = typeof value === "number" && state.hexKeys.includes(keyOf(place));
  const element = h("input", {
    id: place,
    ariaLabel: labelOf(place),
    spellcheck: false,
    autocomplete: "off",
    value: Array.isArray(value) ? value.join(", ") : isHex ? hex(value) : `${value ?? ""}`,
    placeholder: `${schema.default ?? ""}`,
    oninput: () => {
      const typed = parse(element.value, schema);
      type(place, ({ text, tree }) => {
        const followers = /^vm\.\d+\.name$/.test(place)
          ? referencesTo(valueAt(place, tree), tree)
          : [];
        return {
          text,
          edits: [
            { place, value: typed },
            ...followers.map((table) => ({ place: `${table}.vm`, value: typed ?? "" })),
          ],
        };
      });
    },
  });
  if (FILE_KEYS.includes(keyOf(place))) element.setAttribute("list", "files");
  return element;
}

/**
 * What is not a number goes into the file as text, where the validator says what is wrong with it.
 * @type {(text: string, schema: Schema) => Tree}
 */
function parse(text, schema) {
  const number = (/** @type {string} */ word) => {
    const value = Number(word.replaceAll("_", ""));
    return Number.isSafeInteger(value) ? value : word;
  };
  const span = (/** @type {string} */ word) => {
    const [, first, last] = word.match(/^(\d\d?)-(\d\d?)$/)?.map(Number) ?? [];
    return first <= last
      ? Array.from({ length: last - first + 1 }, (_, offset) => first + offset)
      : [number(word)];
  };
  if (!text.trim()) return null;
  if (schema.type === "array")
    return text
      .split(/[\s,]+/)
      .filter(Boolean)
      .flatMap(span);
  return schema.type === "integer" ? number(text) : text;
}

/**
 * A new value with just what `schema` requires.
 * @type {(schema: Schema, key?: string, index?: number) => Tree}
 */
function blank(schema, key = "", index = 0) {
  if (key === "vm") return state.view.vms[index]?.name ?? "";
  if (schema.items) return [0, 1].map((index) => blank(schema.items ?? {}, "", index));
  if (schema.properties)
    return Object.fromEntries(
      (schema.required ?? []).map((key) => [
        key,
        blank(schema.properties?.[key] ?? {}, key, index),
      ]),
    );
  return schema.oneOf?.[0].const ?? schema.examples?.[0] ?? (schema.type === "integer" ? 0 : "");
}

/** @type {(place: string, title: string, schema: Schema) => HTMLElement} */
function item(place, title, schema) {
  const remove = button(`remove:${place}`, "Remove", () => set(place, null), {
    className: "link danger",
    ariaLabel: `Remove ${title}`,
  });
  return h(
    "div",
    { className: "item", role: "group", ariaLabel: title },
    h("h5", {}, title, remove),
    problemsOf(place),
    fields(place, schema),
  );
}

/** @type {(place: string, value: () => Tree, label: string) => HTMLElement} */
function adder(place, value, label) {
  return button(`add:${place}`, "+ Add", () => act(() => apply([value()])), {
    className: "link",
    ariaLabel: `Add ${label}`,
  });
}

/** @type {(place: string, schema: Schema, items: Schema) => HTMLElement} */
function list(place, schema, items) {
  const label = labelOf(place);
  const add = adder(
    place,
    () => ({ place: `${place}.${listAt(place).length}`, value: blank(items) }),
    label,
  );
  const entries = listAt(place).map((_, index) =>
    item(`${place}.${index}`, `${label.replace(/s$/, "")} ${index + 1}`, items),
  );
  return h(
    "div",
    { className: "field" },
    h("h4", {}, label, add),
    helpOf(schema),
    problemsOf(place),
    entries,
  );
}

/** A table with required keys is there or not. Any other one is just its fields. @type {(place: string, schema: Schema) => HTMLElement} */
function table(place, schema) {
  if (!schema.required) return h("div", {}, problemsOf(place), fields(place, schema));
  const label = labelOf(place);
  if (valueAt(place))
    return h("div", { className: "field" }, helpOf(schema), item(place, label, schema));
  return h(
    "div",
    { className: "field" },
    h(
      "h4",
      {},
      label,
      adder(place, () => ({ place, value: blank(schema) }), label),
    ),
    helpOf(schema),
  );
}
