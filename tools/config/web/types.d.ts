// What the server sends. See `src/configure/api.rs` and `view.rs`.

/** A value of the file, which may be of any shape while the file has errors. */
type Tree = any;

interface Schema {
  type?: string | string[];
  format?: string;
  description?: string;
  default?: unknown;
  const?: string;
  examples?: string[];
  required?: string[];
  properties?: Record<string, Schema>;
  items?: Schema;
  oneOf?: Schema[];
}

interface Edit {
  place: string;
  /** Null removes. */
  value: Tree;
}

interface Problem {
  file: string;
  line: number;
  is_warning: boolean;
  place: string;
  cause: string;
  reason: string;
  help: string;
}

interface Vm {
  name: string;
  kind: "pre-launched" | "service" | "post-launched";
  severity: string;
  cpus: number[];
  sharesCpus: boolean;
  isCritical: boolean;
  bytes: number;
  address: number | null;
  pci: string[];
  cache: { cpus: number[]; l2_mask: number | null; l3_mask: number | null }[];
}

interface Cpu {
  package: number;
  core: number | null;
  core_type: string | null;
}

interface Cache {
  level: number;
  size: string;
  mask_bits: number;
}

interface PciDevice {
  address: string;
  name: string;
  class: number;
}

interface Board {
  name: string;
  processor: string;
  cpu: Cpu[];
  ram: { start: number; size: string }[];
  cache: Cache[];
  pci: PciDevice[];
  iommu: unknown[];
}

interface Template {
  id: string;
  title: string;
  summary: string;
  lacks: string | null;
  vms: Vm[] | null;
}

interface View {
  text: string;
  /** Null if the text is too broken to read. */
  tree: Tree;
  vms: Vm[];
  board: Board | null;
  templates: Template[];
  problems: Problem[];
  files: string[];
}

interface Job {
  image: string | null;
  isRunning: boolean;
  status: number | null;
  messages: string;
  consoles: { name: string; text: string }[];
}

interface Calls {
  open: {
    name: string;
    revision: string;
    schema: Schema;
    hexKeys: string[];
    boards: string[];
    view: View;
  };
  revision: string;
  edit: View;
  template: View;
  upload: { view: View; notes: string[]; boards: string[] };
  /** The new revision, or null if the file has changed on disk. */
  save: string | null;
  scripts: string[];
  image: Job;
  run: Job;
  job: Job | null;
  keys: boolean;
  stop: Job | null;
}

/** An entry of the menu that a click on the picture opens. */
interface Choice {
  label: string;
  vm?: number;
  edits: Edit[];
}
