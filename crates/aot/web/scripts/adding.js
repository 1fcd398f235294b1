// The menu of ways to start a conversation.

import { followChannel, makeChannel } from "./channels.js";
import { openDialog } from "./dialog.js";
import { make } from "./dom.js";
import { makeGroup } from "./groups.js";
import { makeInvite, pasteCode, showAddress } from "./pairing.js";

/** @param {OnAdded} onAdded */
export function chooseWhatToAdd(onAdded) {
  /** @type {(title: string, explanation: string, start: (onAdded: OnAdded) => unknown) => HTMLElement} */
  const choice = (title, explanation, start) =>
    make(
      "button",
      { className: "choice", onclick: () => start(onAdded) },
      make("strong", {}, title),
      make("small", {}, explanation),
    );
  openDialog(
    "New conversation",
    make("h3", {}, "With one person"),
    choice("Make an invite", "A one-time code for one person. The most private way.", makeInvite),
    choice("Paste an invite or address", "Somebody has given you theirs.", pasteCode),
    choice("Show my address", "Anyone who has it can send you a request.", showAddress),
    make("h3", {}, "With many"),
    choice("Make a group", "For you and contacts whom you invite.", makeGroup),
    choice("Make a channel", "You post, and anyone with the link reads.", makeChannel),
    choice("Follow a channel", "Somebody has given you its link.", followChannel),
  );
}
