// The frame around the open conversation: who it is with, and whether messages can flow.

import { showDetails } from "./details.js";
import { avatar, fill, icon, make, part } from "./dom.js";
import { makeInvite, pasteCode } from "./pairing.js";
import { STANDINGS } from "./sidebar.js";

/** @type {Partial<Record<Contact["state"], string>>} */
const EXPLANATIONS = {
  invited:
    "Your invite has not been used yet. What you write waits here until it is. A new invite replaces the old one.",
  connecting: "Waiting for them to come online and answer. What you write waits here until they do.",
  pair_again:
    "Your keys no longer match, most likely because one of you restored a backup. Pair again; your history stays.",
  unanswered: "They have not answered, and the call has ended. Add their address again to call anew.",
  invite_taken: "Somebody else used that invite first. Ask for a new one, over a channel that you trust.",
};

let shown = "";

/**
 * @param {Contact} contact
 * @param {(name: string) => unknown} onPaired
 */
export function renderFrame(contact, onPaired) {
  const { name, state, verified, safety_number } = contact;
  const shows = JSON.stringify([name, state, verified, safety_number]);
  if (shown === shows) return;
  shown = shows;

  fill(part("peer-avatar"), avatar(name));
  fill(part("peer-name"), name);
  const trust = verified ? [icon("verified"), "Verified"] : ["Safety number not compared"];
  fill(part("peer-state"), ...(state === "ready" ? trust : [STANDINGS[state]]));
  part("details").onclick = () => showDetails(contact);

  const isBroken = state === "pair_again" || state === "invite_taken";
  part("standing").hidden = state === "ready";
  fill(
    part("standing"),
    make("p", {}, EXPLANATIONS[state]),
    (isBroken || state === "invited") &&
      make("button", { onclick: () => makeInvite(onPaired, name) }, "New invite"),
    isBroken && make("button", { onclick: () => pasteCode(onPaired, name) }, "Paste theirs"),
  );
}
