// What a case's result must show. Each check is a description and whether it holds.

import { findBestRank } from "./cases.mjs";
import { LADDER } from "./title.mjs";

const isUnlimited = ({ mode, link }) => mode === "stored" || findBestRank(link) === LADDER.length - 1;
const isChecked = ({ mode }) => !["no-cache", "untreated"].includes(mode);

/** These hold on a busy machine too, which can only make a player choose lower. */
export function checkBehaviour(result) {
  const { mode, link, paced, cmsd, trimmed, ranks, played, faults } = result;
  if (!isChecked(result)) return [];
  const plays = [`it plays past the opening with no error ${faults}`, played > 12 && faults.length === 0];
  if (isUnlimited(result)) return [plays, ["nothing is limited", paced + cmsd + trimmed === 0]];
  return [
    plays,
    // A player chooses its first segment before it has any CMSD or throughput sample.
    ["it stays within the link", ranks.slice(1).every((rank) => rank <= findBestRank(link))],
    ["only default settings pace", paced > 0 === (mode === "default")],
    ["only the setting trims", trimmed > 0 === (mode === "trimmed")],
    ["CMSD is sent", cmsd > 0],
  ];
}

/** These compare times with those of `direct`, the same player and link with no cache. */
export function checkTiming(result, direct) {
  if (!isChecked(result) || !direct) return [];
  const checks = [
    ["at most 0.5 s more stalled", result.stalled <= direct.stalled + 0.5],
    ["at most 4 s more below the best", result.below <= direct.below + 4],
  ];
  const minSavingPercent = result.mode === "default" ? 20 : 65;
  const starts = [`a start ${minSavingPercent}% sooner`, result.start <= direct.start * (1 - minSavingPercent / 100)];
  return isUnlimited(result) ? checks : [...checks, starts];
}
