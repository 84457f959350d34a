/** The JSON model format and the server's answers, as far as the editor reads them. */

type Expression = number | string;
type StateLabel = number | string | StateLabel[];
type States = number | string | StateLabel[] | object;
type Path = (string | number)[];
type Point = [number, number];

interface Move {
  rate?: Expression;
  when?: Expression;
  from?: StateLabel;
  to?: StateLabel;
  shift?: number;
  saturate?: boolean;
  phases?: unknown;
  jump?: number;
  reset?: string;
  arcs?: [StateLabel, StateLabel, Expression][];
}

interface Automaton {
  name: string;
  states: States;
  moves?: Move[];
}

interface Station {
  name: string;
  type: string;
  [field: string]: any;
}

interface Connection {
  from: string;
  to: string;
  output?: string;
  input?: string;
  probability?: Expression;
}

interface Step {
  automaton: string;
  moves?: Move[];
}

interface Chain {
  type: "domino" | "event";
  name: string;
  rate?: Expression;
  steps: Step[];
}

interface LabelEntry extends Step {
  type: "active" | "passive";
  label: string;
  emits?: string;
  otherwise?: string;
}

interface Parameter {
  value: number;
  min?: number;
  max?: number;
  step?: number;
  free?: boolean;
  fixed?: boolean;
}

interface Model {
  format: string;
  version: number;
  title?: string;
  parameters: Record<string, number | Parameter>;
  definitions: Record<string, Expression>;
  stations: Station[];
  connections: Connection[];
  automata: Automaton[];
  synchronisations: (Chain | LabelEntry)[];
  initial: string | Record<string, any>;
  forbidden: Record<string, Expression>;
  results: Record<string, Expression | object>;
  positions: Record<string, Point>;
}

interface StationField {
  name: string;
  kind: string;
  required: boolean;
  default: any;
  help: string;
  choices?: string[];
}

interface StationType {
  type: string;
  summary: string;
  fields: StationField[];
  inputs: string[];
  outputs: string[];
  template: { type: string };
}

interface Library {
  stations: StationType[];
  formats: Record<string, string>;
}

interface Place {
  pointer?: string;
  station?: string;
  automaton?: string;
  node?: string;
  states?: string[];
  joint?: Record<string, string>;
  synchronisation?: string;
}

interface Problem {
  kind: string;
  message: string;
  place?: Place;
  route?: string;
}

interface Verdict {
  kind: string;
  text: string;
  reasons?: Problem[];
  checks?: { condition: string; error: number }[];
}

interface Ports {
  inputs: string[];
  outputs: string[];
  automata: string[];
}

interface Marginal {
  states: string[];
  probabilities: number[];
  rest: number;
}

interface Analysis {
  errors: Problem[];
  warnings: Problem[];
  ports: Record<string, Ports>;
  verdict: Verdict;
  notes?: string[];
  method?: string;
  states?: number | null;
  results?: Record<string, number>;
  stations?: Record<string, Record<string, any>>;
  network?: Record<string, any>;
  nodes?: Record<string, { load: number | null; mean: number | null }>;
  bottleneck?: string;
  free_parameters?: Record<string, number>;
  marginals?: Record<string, Marginal>;
  rates?: Record<string, number>;
  dominoes?: Record<string, { gamma: number; omegas: number[] }>;
}

/** The first states of one automaton, and its moves among them. */
interface Expansion {
  states: string[];
  labels: StateLabel[];
  whole: boolean;
  layers: {
    role: string;
    symbol: string;
    name: string | null;
    emits: string | null;
    arcs: { from: number; to: number; rate: string; value: number | null }[];
  }[];
}
