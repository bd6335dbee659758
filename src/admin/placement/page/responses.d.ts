// The fields of the admin API responses that the page reads. docs/reference/admin.md describes them.

export type State = "held" | "awaited" | "extra";

export interface View {
  node: string;
  window: number;
  window_seconds: number;
  digest: string;
  expected_delay_seconds: number;
  nodes: Member[];
  total_units: number;
  offset: number;
  units: Unit[];
  summary: {
    bands: Record<string, { units: number; size_bytes: number; popularity: number }>;
    columns: number[];
    traffic: Traffic;
    nodes: Record<string, NodeSummary>;
    origins: Origin[];
    holds: { title: string; seconds_left: number; error: string | null }[];
  };
}

export interface Member {
  name: string;
  alive: boolean;
  problem: string | null;
  draining: boolean;
  capacity_bytes: number;
  planned_bytes: number;
  stored_bytes: number;
  agrees: boolean | null;
  different_settings: string[];
  moves_pending: number;
}

export interface Origin {
  name: string;
  down_on: string[];
  responses: Record<string, number>;
  first_byte_seconds: number | null;
  link: { capacity_bytes_per_second: number; used_share: number } | null;
}

export interface Placed {
  id: string;
  rendition?: string | null;
  nodes: string[];
  held_now: string[];
}

export interface Unit extends Placed {
  title?: string;
  rank: number;
  size_bytes: number;
  popularity: number;
}

export interface NodeSummary {
  version: string;
  units_held: number;
  traffic: Traffic;
  map: Record<State, number[]>;
}

export interface Traffic {
  starts: Record<string, number>;
  delay_seconds: number;
  delivered_bytes: number;
  origin_bytes: number;
}

export interface Explanation {
  url: string;
  kind: string;
  why: string;
  miss: { cause: string; why: string } | null;
  title: string | null;
  copies: Record<string, { size_bytes: number; whole: boolean; fresh_seconds: number | null }>;
  stored: Stored | null;
  viewers: Viewers | null;
  units: (Placed & { rank: number | null; why: string })[];
  unreached: string[];
}

export interface Counts {
  starts: number;
  delivered_bytes: number;
  origin_bytes: number;
  stalls: number;
  mean_bits_per_second: number | null;
}

export interface Viewers extends Counts {
  reach: number[] | null;
}

export interface Title extends Counts {
  title: string;
  stored_share: number;
}

export interface Titles {
  titles: Title[];
  total_titles: number;
  offset: number;
  since: number;
  unreached: string[];
}

export interface Stored {
  share: number;
  renditions: Bar[];
  unreached: string[];
}

export interface Bar {
  id: string;
  label: string;
  size_bytes: number;
  share: number;
  nodes: Record<string, { share: number; columns: number[] }>;
}

export interface History {
  from: number;
  to: number;
  step_seconds: number;
  points: Point[];
  events: { time: number; kind: string; node: string; text: string }[];
  unreached: string[];
}

export interface Point {
  time: number;
  starts: number;
  delay_seconds: number | null;
  requests: number;
  hit_share: number | null;
  origin_bytes: number;
}
