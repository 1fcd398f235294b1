// The messages of the open conversation: a window on them that slides as the user scrolls, so that
// a long conversation costs no more than a short one.

import { call, route } from "./api.js";
import { drawBubble, drawMessage, placeOf } from "./bubble.js";
import { notifyIfLinked } from "./dialog.js";
import { arrange, fill, make, part } from "./dom.js";
import { surviving, whenErased } from "./erasure.js";

const PAGE = 40;
const MAX_ROWS = 200;
/** The next page is asked for while this many screens are still left to scroll. */
const SCREENS_AHEAD = 2;
const AT_END_PX = 40;
const MARK_MS = 2000;

const scroller = part("timeline");
const list = part("messages");
const toNewest = part("newest");

class Slice {
  /** @type {Message[]} In order. */
  messages = [];
  hasOlder = true;
  hasNewer = false;
  /** @type {MessageChange[] | undefined} While a page loads: changes that it may be too old to show. */
  heldBack;
  /** @type {Map<number, { row: HTMLElement, message: Message, place: string }>} By message id. */
  drawn = new Map();
  /** @type {number | undefined} The message to bring into view once it is drawn. */
  sought;

  /** @param {string} contact */
  constructor(contact) {
    this.contact = contact;
  }

  /** @param {MessageChange} change */
  apply(change) {
    const [first, last] = [this.messages[0], this.messages.at(-1)];
    const id = change.event === "deleted" ? change.id : change.message.id;
    const others = this.messages.filter((message) => message.id !== id);
    const wasHere = others.length < this.messages.length;
    this.messages = change.event === "deleted" ? others.map((message) => withoutQuote(message, id)) : others;
    if (change.event === "deleted" || change.message.contact !== this.contact) return;
    const { order } = change.message;
    const isOutside =
      (this.hasOlder && first && order < first.order) || (this.hasNewer && last && order > last.order);
    if (wasHere || !isOutside) this.messages = [...others, change.message].sort((a, b) => a.order - b.order);
  }

  /** @param {"older" | "newer"} side The one to give up. */
  trim(side) {
    if (this.messages.length <= MAX_ROWS) return;
    this.messages = side === "older" ? this.messages.slice(-MAX_ROWS) : this.messages.slice(0, MAX_ROWS);
    this[side === "older" ? "hasOlder" : "hasNewer"] = true;
  }
}

/**
 * @param {Message} message
 * @param {number} id
 */
const withoutQuote = (message, id) =>
  message.reply_to?.id === id ? { ...message, reply_to: undefined } : message;

/** @type {Slice | undefined} */
let slice;
/** Whether the view follows new messages. */
let isPinned = true;
let viewHeight = 0;
let onReachEnd = () => {};
/** @type {(message: Message) => void} */
let onReply = () => {};

/** @type {import("./bubble.js").Actions} */
const actions = {
  reply(id) {
    const message = slice?.drawn.get(id)?.message;
    if (message) onReply(message);
  },
  async seek(id) {
    const from = slice;
    /** @type {Message} */
    const message = from?.drawn.get(id)?.message ?? (await call("GET", `/api/messages/${id}`));
    if (slice === from) showMessage(message);
  },
};

export const isAtNewest = () => isPinned;

/** @param {() => void} listener */
export function whenAtNewest(listener) {
  onReachEnd = listener;
}

/** @param {typeof onReply} listener */
export function whenReplying(listener) {
  onReply = listener;
}

/** @param {Message} message Shown among its neighbours, however old it is. */
export function showMessage({ contact, id, order }) {
  isPinned = false;
  if (slice?.contact === contact && slice.drawn.has(id)) {
    slice.sought = id;
    return render(slice);
  }
  slice = Object.assign(new Slice(contact), { sought: id, hasNewer: true });
  fill(list);
  loadAround(slice, order);
}

/** @param {string | undefined} contact Shown from the newest message on. */
export function showTimeline(contact) {
  slice = contact === undefined ? undefined : new Slice(contact);
  isPinned = true;
  toNewest.hidden = true;
  fill(list);
  if (slice) load(slice, "older");
}

export function goToNewest() {
  if (slice?.hasNewer) return showTimeline(slice.contact);
  isPinned = true;
  scroller.scrollTop = scroller.scrollHeight;
}

/** @param {MessageChange} change */
export function changeTimeline(change) {
  if (!slice || ("message" in change && change.message.contact !== slice.contact)) return;
  if (slice.heldBack) {
    slice.heldBack.push(change);
    // What is erased must not wait for a page that may be slow to come.
    if (change.event !== "deleted" || slice.drawn.size === 0) return;
  }
  slice.apply(change);
  slice.trim(isPinned ? "older" : "newer");
  render(slice);
}

/**
 * @param {Slice} target
 * @param {Record<string, number>} bounds
 */
async function readPage({ contact }, bounds) {
  return /** @type {Message[]} */ (
    await call("GET", route("/api/messages", { contact, limit: PAGE, ...bounds }))
  );
}

/**
 * @param {Slice} target
 * @param {"older" | "newer"} side
 */
function load(target, side) {
  const edge = target.messages.at(side === "older" ? 0 : -1);
  return extend(target, side, async () => {
    const page = await readPage(target, edge ? { [side === "older" ? "before" : "after"]: edge.order } : {});
    // Long texts make a page short, so only an empty one marks the end.
    target[side === "older" ? "hasOlder" : "hasNewer"] = page.length > 0;
    if (!edge) target.hasNewer = false;
    return page;
  });
}

/**
 * @param {Slice} target
 * @param {number} order
 */
function loadAround(target, order) {
  return extend(target, "newer", async () => {
    const [older, newer] = await Promise.all([
      readPage(target, { before: order + 1, limit: PAGE / 2 }),
      readPage(target, { after: order, limit: PAGE / 2 }),
    ]);
    target.hasNewer = newer.length > 0;
    return [...older, ...newer];
  });
}

/**
 * @param {Slice} target
 * @param {"older" | "newer"} side
 * @param {() => Promise<Message[]>} read
 */
async function extend(target, side, read) {
  const heldBack = (target.heldBack = /** @type {MessageChange[]} */ ([]));
  try {
    const page = surviving(await read());
    const known = target.messages.filter(({ id }) => !page.some((message) => message.id === id));
    target.messages = [...known, ...page].sort((a, b) => a.order - b.order);
  } catch (problem) {
    if (target === slice) notifyIfLinked(problem);
    return;
  } finally {
    target.heldBack = undefined;
    heldBack.forEach((change) => target.apply(change));
  }
  target.trim(side === "older" && !isPinned ? "newer" : "older");
  if (target === slice) render(target);
}

/** @param {Slice} target */
function render(target) {
  const anchors = isPinned ? [] : rowsFromTopOfView();
  const [before, focused] = [target.drawn, document.activeElement];
  target.drawn = new Map();
  const rows = target.messages.map((message, index) => {
    const place = placeOf(message, target.messages[index - 1]);
    const old = before.get(message.id);
    const row = old?.row ?? make("li", { className: "message", tabIndex: -1 });
    if (
      old?.place !== place ||
      old.message.after_gap !== message.after_gap ||
      old.message.author !== message.author
    ) {
      fill(row, ...drawMessage(message, place, actions));
    } else if (old.message !== message) {
      // The rest stays, so that a file's progress takes neither focus nor click from its delete button.
      row.querySelector(".bubble, .notice")?.replaceWith(drawBubble(message, actions));
    }
    target.drawn.set(message.id, { row, message, place });
    return row;
  });
  arrange(list, rows);
  const anchor = anchors.find(({ row }) => row.isConnected);
  const shift = anchor ? bottomOf(anchor.row) - anchor.bottom : 0;
  if (isPinned) scroller.scrollTop = scroller.scrollHeight;
  else if (shift !== 0) scroller.scrollTop += shift;
  // A picture loses the focus when it moves into a new bubble.
  if (focused instanceof HTMLElement && focused !== document.activeElement)
    focused.focus({ preventScroll: true });
  if (target.sought !== undefined) pointOut(target.drawn.get(target.sought)?.row);
  target.sought = undefined;
  onScroll();
}

/** @param {HTMLElement | undefined} row */
function pointOut(row) {
  if (!row) return;
  row.focus({ preventScroll: true });
  row.scrollIntoView({ block: "center" });
  row.classList.add("sought");
  setTimeout(() => row.classList.remove("sought"), MARK_MS);
}

/**
 * Rows are held by their bottom edge, because a heading for the day comes and goes at their top.
 * @param {Element} row
 */
const bottomOf = (row) => row.getBoundingClientRect().bottom;

function rowsFromTopOfView() {
  const { top } = scroller.getBoundingClientRect();
  return [...list.children]
    .map((row) => ({ row, bottom: bottomOf(row) }))
    .filter(({ bottom }) => bottom > top);
}

function onScroll() {
  if (!slice) return;
  const { scrollTop, scrollHeight, clientHeight } = scroller;
  // A composer that grows has not scrolled the user away from the end.
  if (isPinned && clientHeight !== viewHeight) return;
  const below = scrollHeight - scrollTop - clientHeight;
  const wasPinned = isPinned;
  isPinned = below < AT_END_PX && !slice.hasNewer;
  toNewest.hidden = isPinned;
  if (isPinned && !wasPinned) onReachEnd();
  if (slice.heldBack || clientHeight === 0) return;
  // On a very tall screen both ends of a full window are near, and must not take turns to load for ever.
  const limit = slice.messages.length < MAX_ROWS ? Infinity : (scrollHeight - clientHeight) / 4;
  const reach = Math.min(SCREENS_AHEAD * clientHeight, limit);
  if (slice.hasOlder && scrollTop < reach) load(slice, "older");
  else if (slice.hasNewer && below < reach) load(slice, "newer");
}

/** @param {KeyboardEvent} event */
function moveFocus(event) {
  if (event.key !== "ArrowUp" && event.key !== "ArrowDown") return;
  const row = document.activeElement?.closest(".message");
  const neighbour = event.key === "ArrowUp" ? row?.previousElementSibling : row?.nextElementSibling;
  const next = row ? neighbour : isPinned ? list.lastElementChild : rowsFromTopOfView()[0]?.row;
  if (!(next instanceof HTMLElement)) return;
  event.preventDefault();
  next.focus({ preventScroll: true });
  next.scrollIntoView({ block: "nearest" });
}

whenErased((id) => changeTimeline({ event: "deleted", id }));
scroller.addEventListener("scroll", onScroll, { passive: true });
scroller.addEventListener("keydown", moveFocus);
toNewest.addEventListener("click", goToNewest);
new ResizeObserver(() => {
  viewHeight = scroller.clientHeight;
  if (isPinned) goToNewest();
  onScroll();
}).observe(scroller);
