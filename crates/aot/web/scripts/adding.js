// The menu of ways to start a conversation.

import { followChannel, makeChannel } from "./channels.js";
import { choice, openDialog } from "./dialog.js";
import { make } from "./dom.js";
import { makeGroup } from "./groups.js";
import { makeInvite, pasteCode, showAddress } from "./pairing.js";

/** @param {OnAdded} onAdded */
export function chooseWhatToAdd(onAdded) {
  /** @type {(title: string, explanation: string, start: (onAdded: OnAdded) => unknown) => HTMLElement} */
  const way = (title, explanation, start) => choice(title, explanation, () => start(onAdded));
  openDialog(
    "New conversation",
    make("h3", {}, "With one person"),
    way("Make an invite", "A one-time code for one person. The most private way.", makeInvite),
    way("Paste an invite or address", "Somebody has given you theirs.", pasteCode),
    way("Show my address", "Anyone who has it can send you a request.", showAddress),
    make("h3", {}, "With many"),
    way("Make a group", "For you and contacts whom you invite.", makeGroup),
    way("Make a channel", "You post, and anyone with the link reads.", makeChannel),
    way("Follow a channel", "Somebody has given you its link.", followChannel),
  );
}
