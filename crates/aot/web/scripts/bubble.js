// One message as it is drawn.

import { call, request } from "./api.js";
import { confirmFirst, notify } from "./dialog.js";
import { icon, iconButton, isolated, make } from "./dom.js";
import { clock, counted, day, isSameDay, size, span } from "./format.js";

/** A text can be 4 MiB long, and laying that out would freeze the page. */
const MAX_SHOWN_CHARS = 8000;
/** Messages from one author that are closer than this are drawn as a run. */
const RUN_MS = 5 * 60 * 1000;
/** Long enough for the browser to have begun saving. */
const DOWNLOAD_LIFE_MS = 60 * 1000;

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
  const isSameAuthor = previous.incoming === message.incoming && previous.author === message.author;
  return isSameAuthor && message.sent_at - previous.sent_at < RUN_MS ? "follower" : "first";
}

/**
 * @param {Message} message
 * @param {ReturnType<placeOf>} place
 */
export function drawMessage(message, place) {
  return [
    place === "day" && make("p", { className: "day" }, day(message.sent_at)),
    message.after_gap && make("p", { className: "gap" }, "Something sent before this has not arrived yet."),
    // Screen readers get the author from each bubble.
    place !== "follower" &&
      message.author &&
      make("p", { className: "author", ariaHidden: "true" }, isolated(message.author)),
    make(
      "div",
      { className: `line ${message.incoming ? "theirs" : "ours"} ${place === "follower" ? place : ""}` },
      drawBubble(message),
      iconButton("delete", "Delete message", () => askToDelete(message)),
    ),
  ];
}

/** @param {Message} message */
export function drawBubble(message) {
  return make(
    "div",
    { className: "bubble" },
    make(
      "span",
      { className: "unseen" },
      message.incoming ? `${message.author ?? message.contact}: ` : "You: ",
    ),
    message.file_name === undefined ? textOf(message) : fileOf(message, message.file_name),
    progressOf(message),
    footerOf(message),
  );
}

/** @param {Message} message */
function textOf({ text, id, size: bytes }) {
  if (text === undefined)
    return make("p", { className: "text" }, make("em", {}, "A long message is arriving"));
  if (text.length <= MAX_SHOWN_CHARS) return make("p", { className: "text", dir: "auto" }, text);
  const onclick = () => offerDownload(text, `message-${id}.txt`);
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
  const save = () =>
    request("GET", `/api/messages/${message.id}/file`)
      .then(async (response) => offerDownload(await response.blob(), name))
      .catch(notify);
  return make(
    "div",
    { className: "file" },
    message.state === "received"
      ? iconButton("save", `Save ${name}`, save)
      : make("span", { className: "round" }, icon("file")),
    make(
      "span",
      { className: "lines" },
      make("strong", { dir: "auto" }, name),
      make("small", {}, size(message.size)),
    ),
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
function footerOf({ state, sent_at, progress, group, channel, stored_by }) {
  const [word, title] = (group ? GROUP_STATES : channel ? CHANNEL_STATES : STATES)[state] ?? [];
  const isPartlyOut = state === "posted" && progress;
  const tally = state === "posted" && stored_by ? `Stored by ${counted(stored_by, "member")}` : undefined;
  const content = isPartlyOut ? [icon("send"), "Sending"] : [icon(state), tally ?? word];
  const mark = word && make("span", { className: `state ${state}`, title }, ...content);
  return make("small", { className: "footer" }, make("time", {}, clock(sent_at)), mark);
}

/**
 * The type is fixed, so that no browser takes the content for a page or a picture.
 * @param {BlobPart} content
 * @param {string} name
 */
function offerDownload(content, name) {
  const href = URL.createObjectURL(new Blob([content], { type: "application/octet-stream" }));
  make("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), DOWNLOAD_LIFE_MS);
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
