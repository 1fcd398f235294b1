// One message as it is drawn.

import { call, request } from "./api.js";
import { confirmFirst, notify } from "./dialog.js";
import { icon, iconButton, isolated, make } from "./dom.js";
import { offerDownload } from "./downloads.js";
import { clock, counted, day, isSameDay, moment, size, span } from "./format.js";
import { pictureOf } from "./pictures.js";
import { authorOf, timerChange } from "./summary.js";
import { isRemote } from "./transport.js";

/** @typedef {{ reply: (id: number) => void, seek: (id: number) => unknown }} Actions */

/** A text can be 4 MiB long, and laying that out would freeze the page. */
const MAX_SHOWN_CHARS = 8000;
/** Messages from one author that are closer than this are drawn as a run. */
const RUN_MS = 5 * 60 * 1000;
const DOWNLOAD_BYTES_A_SECOND = 2300;

/** @type {Partial<Record<Message["state"], [string, string]>>} */
const STATES = {
  queued: ["Waiting", "Stored here, and waiting for its turn to leave"],
  posted: ["Sent", "In the network; your contact has not confirmed it yet"],
  delivered: ["Delivered", "Stored on your contact’s computer"],
  failed: ["Not delivered", "Given up after a week, or because the conversation ended; send it again"],
};
/** @type {typeof STATES} */
const GROUP_STATES = {
  ...STATES,
  posted: ["Sent", "In the network; not every member has confirmed it yet"],
  delivered: ["Delivered", "Stored by every member"],
  failed: ["Not delivered", "Given up before every member had confirmed it"],
};
/** @type {typeof STATES} */
const CHANNEL_STATES = { ...STATES, posted: ["Posted", "In the network; readers never confirm anything"] };

/**
 * What a message's look takes from the one before it.
 * @param {Message} message
 * @param {Message | undefined} previous
 * @returns {"day" | "first" | "follower"}
 */
export function placeOf(message, previous) {
  if (!previous || !isSameDay(previous.sent_at, message.sent_at)) return "day";
  if ((previous.timer ?? message.timer) !== undefined) return "first";
  const isSameAuthor = previous.incoming === message.incoming && previous.author === message.author;
  return isSameAuthor && message.sent_at - previous.sent_at < RUN_MS ? "follower" : "first";
}

/**
 * @param {Message} message
 * @param {ReturnType<placeOf>} place
 * @param {Actions} actions
 */
export function drawMessage(message, place, actions) {
  const isNotice = message.timer !== undefined;
  const side = isNotice ? "neither" : message.incoming ? "theirs" : "ours";
  const reply = iconButton("reply", "Reply", () => actions.reply(message.id));
  reply.classList.add("reply");
  return [
    place === "day" && make("p", { className: "day" }, day(message.sent_at)),
    message.after_gap && make("p", { className: "gap" }, "Something sent before this has not arrived yet."),
    // Screen readers get the author from each bubble.
    place !== "follower" &&
      !isNotice &&
      message.author &&
      make("p", { className: "author", ariaHidden: "true" }, isolated(message.author)),
    make(
      "div",
      { className: `line ${side} ${place === "follower" ? place : ""}` },
      drawBubble(message, actions),
      !isNotice && reply,
      iconButton("delete", "Delete message", () => askToDelete(message)),
    ),
  ];
}

/**
 * @param {Message} message
 * @param {Actions} actions
 */
export function drawBubble(message, actions) {
  const { timer, picture, file_name } = message;
  if (timer !== undefined) return noticeOf(message, timer);
  return make(
    "div",
    { className: picture ? "bubble with-picture" : "bubble" },
    make("span", { className: "unseen" }, `${authorOf(message)}: `),
    message.is_reply && quoteOf(message, actions),
    picture ? pictureOf(message) : file_name === undefined ? textOf(message) : fileOf(message, file_name),
    progressOf(message),
    footerOf(message),
  );
}

/**
 * It stands in the middle and in no bubble, where no text can get.
 * @param {Message} message
 * @param {number} seconds
 */
function noticeOf(message, seconds) {
  const { incoming, state } = message;
  const words = [
    isolated(authorOf(message)),
    ` ${timerChange(seconds)}.`,
    seconds > 0 && " The time runs from arrival, read or not.",
    !incoming && state === "failed" && " This was not delivered.",
  ];
  return make("p", { className: "notice" }, icon("timer"), make("span", {}, ...words));
}

/**
 * @param {Message} message
 * @param {Actions} actions
 */
function quoteOf({ reply_to, contact }, { seek }) {
  if (!reply_to)
    return make("p", { className: "quote" }, make("em", {}, "Answers a message that is not here"));
  const { id, incoming, author, excerpt } = reply_to;
  return make(
    "button",
    { className: "quote", title: "Go to this message", onclick: () => seek(id) },
    make("span", { className: "unseen" }, "In reply to "),
    make("strong", {}, isolated(incoming ? (author ?? contact) : "You")),
    make("span", { dir: "auto" }, excerpt),
  );
}

/** @param {Message} message */
function textOf({ text, id, size: bytes }) {
  if (text === undefined)
    return make("p", { className: "text" }, make("em", {}, "A long message is arriving"));
  if (text.length <= MAX_SHOWN_CHARS) return make("p", { className: "text", dir: "auto" }, text);
  const onclick = () => offerDownload(text, `message-${id}.txt`, id);
  return make(
    "div",
    {},
    make("p", { className: "text", dir: "auto" }, `${text.slice(0, MAX_SHOWN_CHARS)}…`),
    make("button", { onclick }, `Save the whole text (${size(bytes)})`),
  );
}

/**
 * @param {Message} message
 * @param {string} name
 */
function fileOf(message, name) {
  const note = make("small", {}, size(message.size));
  let isSaving = false;
  async function save() {
    if (isSaving) return;
    isSaving = true;
    if (isRemote) note.append(`, here in up to ${span(1 + message.size / DOWNLOAD_BYTES_A_SECOND)}`);
    await request("GET", `/api/messages/${message.id}/file`)
      .then(async (response) => offerDownload(await response.blob(), name, message.id))
      .catch(notify);
    note.textContent = size(message.size);
    isSaving = false;
  }
  return make(
    "div",
    { className: "file" },
    message.state === "received"
      ? iconButton("save", `Save ${name}`, save)
      : make("span", { className: "round" }, icon("file")),
    make("span", { className: "lines" }, make("strong", { dir: "auto" }, name), note),
  );
}

/** @param {Message} message */
function progressOf({ progress, size: total }) {
  if (!progress) return undefined;
  return make(
    "div",
    { className: "progress" },
    make("progress", { max: total, value: progress.bytes, ariaLabel: "Transferred" }),
    make(
      "small",
      {},
      `${Math.floor((100 * progress.bytes) / total)}%, about ${span(progress.seconds_left)} left`,
    ),
  );
}

/** @param {Message} message */
function footerOf({ state, sent_at, progress, group, channel, stored_by, expires_at }) {
  const [word, title] = (group ? GROUP_STATES : channel ? CHANNEL_STATES : STATES)[state] ?? [];
  const isPartlyOut = state === "posted" && progress;
  const tally = state === "posted" && stored_by ? `Stored by ${counted(stored_by, "member")}` : undefined;
  const content = isPartlyOut ? [icon("send"), "Sending"] : [icon(state), tally ?? word];
  const mark = word && make("span", { className: `state ${state}`, title }, ...content);
  const end = expires_at !== undefined && `Disappears ${moment(expires_at)}`;
  const expiry =
    end &&
    make("span", { className: "state expiry", title: end, role: "img", ariaLabel: end }, icon("timer"));
  return make("small", { className: "footer" }, expiry, make("time", {}, clock(sent_at)), mark);
}

/** @param {Message} message */
function askToDelete({ id, incoming, group, channel }) {
  const others =
    group || channel ? "The others keep their copies, and are" : "Your contact keeps their copy, and is";
  const consequence = incoming
    ? `It is erased here. ${others} not told.`
    : "It is erased here, and AOT stops sending it. Whatever has already left cannot be called back.";
  confirmFirst("Delete this message?", [consequence], "Delete", () => call("DELETE", `/api/messages/${id}`));
}
