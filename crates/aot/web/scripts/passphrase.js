// The parts of forms that the door and the settings share.

import { field } from "./dialog.js";
import { make } from "./dom.js";

const RESTORE_COSTS = [
  "Never run the original again: two copies spoil each other’s keys.",
  "What you wrote, added or deleted after the backup is undone. What you received comes back only if boards still hold it.",
  "A contact whose keys have changed since then, as they do about twice a day while you write, must pair again with a new invite.",
  "Other devices must be paired again.",
];

export const secret = () => make("input", { type: "password" });

/**
 * Two fields, and a way to read them that fails unless they agree.
 * @param {string} label
 * @param {string} hint
 */
export function newPassphrase(label, hint) {
  const [first, again] = [secret(), secret()];
  function read() {
    if (first.value !== again.value) throw new Error("the two passphrases differ; type them again");
    if (!first.value) throw new Error("choose a passphrase");
    return first.value;
  }
  return { fields: [field(label, first, hint), field("Once more", again)], read };
}

export const restoreCosts = () => [
  make("h3", {}, "What a restore costs"),
  make("ul", {}, ...RESTORE_COSTS.map((cost) => make("li", {}, cost))),
];
