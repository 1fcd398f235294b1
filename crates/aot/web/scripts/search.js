// Searching all history. The words go only to the client: never into the page's URL or the browser's history.

import { call, isOpen, route } from "./api.js";
import { arrange, find, isolated, make, part, say } from "./dom.js";
import { surviving, whenErased } from "./erasure.js";
import { clockOrDay, counted, searchable, sentence } from "./format.js";
import { isRemote } from "./transport.js";

const PAGE = isRemote ? 10 : 30;
const PAUSE_MS = isRemote ? 700 : 250;
/** A match further into a text than this is found, but not pointed out. */
const SCANNED_CHARS = 20_000;
const [CHARS_BEFORE, CHARS_AFTER] = [24, 100];

const input = find("search", HTMLInputElement);
const more = part("more-found");

/** @type {Map<number, HTMLElement>} By message id, newest first. */
const rows = new Map();
/** Counts searches, so that a late answer to an earlier one is dropped. */
let searches = 0;
/** @type {(message: Message) => void} */
let onChosen = () => {};

/** @param {typeof onChosen} listener */
export function whenFoundIsChosen(listener) {
  onChosen = listener;
}

export function searchAfresh() {
  const search = ++searches;
  rows.clear();
  more.hidden = true;
  render("Searching…");
  if (input.value.trim()) setTimeout(() => search === searches && loadPage(undefined), PAUSE_MS);
}

/** @param {number | undefined} before */
async function loadPage(before) {
  const [search, words] = [searches, input.value.trim()];
  more.onclick = null;
  try {
    /** @type {Message[]} */
    const page = await call(
      "GET",
      route("/api/messages", { search: words, limit: PAGE, ...(before && { before }) }),
    );
    if (search !== searches || !isOpen()) return;
    const found = surviving(page).filter(({ timer }) => timer === undefined);
    found.toReversed().forEach((message) => rows.set(message.id, rowOf(message, words)));
    const hadFocus = document.activeElement === more;
    // Long texts make a page short, too.
    const isCutShort = page.reduce((bytes, { text = "" }) => bytes + text.length, 0) > 2 ** 20;
    more.hidden = page.length < PAGE && !isCutShort;
    more.onclick = () => loadPage(page[0]?.order);
    render();
    if (hadFocus) (rows.get(found.at(-1)?.id ?? -1)?.querySelector("button") ?? input).focus();
  } catch (problem) {
    if (search === searches) render(sentence(problem));
  }
}

/** @param {string} [note] */
function render(note) {
  const tally = rows.size
    ? `${counted(rows.size, "message")}${more.hidden ? "" : " so far"}`
    : "No message has that.";
  say(part("found-note"), input.value.trim() && (note ?? tally));
  arrange(part("found"), [...rows.values()]);
}

/**
 * @param {Message} message
 * @param {string} words
 */
function rowOf(message, words) {
  const { contact, incoming, group, author, text, file_name, sent_at } = message;
  const by = incoming ? group && author : "You";
  return make(
    "li",
    {},
    make(
      "button",
      { className: "result", onclick: () => onChosen(message) },
      make("strong", {}, isolated(contact)),
      make("small", {}, clockOrDay(sent_at)),
      make("span", {}, by && isolated(by), by && ": ", excerpt(text ?? file_name ?? "", words)),
    ),
  );
}

/**
 * @param {string} whole
 * @param {string} words
 */
function excerpt(whole, words) {
  const [text, wanted] = [whole.slice(0, SCANNED_CHARS), searchable(words)];
  const at = searchable(text).indexOf(wanted);
  if (at < 0) return isolated(text.slice(0, CHARS_AFTER));
  const [start, end] = [placeIn(text, at), placeIn(text, at + wanted.length)];
  return make(
    "bdi",
    {},
    start > CHARS_BEFORE
      ? text.slice(start - CHARS_BEFORE, start).replace(/^(\S*\s)?/, "…")
      : text.slice(0, start),
    make("mark", {}, text.slice(start, end)),
    text.slice(end, end + CHARS_AFTER),
  );
}

/**
 * Folding changes a text's length, so this bisects for the place that an offset in its folded form stands for.
 * @param {string} text
 * @param {number} offset
 */
function placeIn(text, offset) {
  let [low, high] = [0, text.length];
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if (searchable(text.slice(0, middle)).length <= offset) low = middle;
    else high = middle - 1;
  }
  return low;
}

input.addEventListener("input", searchAfresh);
whenErased((id) => rows.delete(id) && render(), searchAfresh);
