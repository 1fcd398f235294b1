// The messages of the open conversation: a window on them that slides as the user scrolls, so that
// a long conversation costs no more than a short one.

import { call, route } from "./api.js";
import { drawBubble, drawMessage, placeOf } from "./bubble.js";
import { notifyIfLinked } from "./dialog.js";
import { arrange, fill, make, part } from "./dom.js";

const PAGE = 40;
const MAX_ROWS = 200;
/** The next page is asked for while this many screens are still left to scroll. */
const SCREENS_AHEAD = 2;
const AT_END_PX = 40;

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
    this.messages = others;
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

/** @type {Slice | undefined} */
let slice;
/** Whether the view follows new messages. */
let isPinned = true;
let onReachEnd = () => {};

export const isAtNewest = () => isPinned;

/** @param {() => void} listener */
export function whenAtNewest(listener) {
  onReachEnd = listener;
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
    return;
  }
  slice.apply(change);
  slice.trim(isPinned ? "older" : "newer");
  render(slice);
}

/**
 * @param {Slice} target
 * @param {"older" | "newer"} side
 */
async function load(target, side) {
  const edge = target.messages.at(side === "older" ? 0 : -1);
  const bound = edge && { [side === "older" ? "before" : "after"]: edge.order };
  const heldBack = (target.heldBack = /** @type {MessageChange[]} */ ([]));
  try {
    /** @type {Message[]} */
    const page = await call(
      "GET",
      route("/api/messages", { contact: target.contact, limit: PAGE, ...bound }),
    );
    const known = target.messages.filter(({ id }) => !page.some((message) => message.id === id));
    target.messages = [...known, ...page].sort((a, b) => a.order - b.order);
    // Long texts make a page short, so only an empty one marks the end.
    target[side === "older" ? "hasOlder" : "hasNewer"] = page.length > 0;
    if (!edge) target.hasNewer = false;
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
  const before = target.drawn;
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
      fill(row, ...drawMessage(message, place));
    } else if (old.message !== message) {
      // The rest stays, so that a file's progress takes neither focus nor click from its delete button.
      row.querySelector(".bubble")?.replaceWith(drawBubble(message));
    }
    target.drawn.set(message.id, { row, message, place });
    return row;
  });
  arrange(list, rows);
  const anchor = anchors.find(({ row }) => row.isConnected);
  const shift = anchor ? bottomOf(anchor.row) - anchor.bottom : 0;
  if (isPinned) scroller.scrollTop = scroller.scrollHeight;
  else if (shift !== 0) scroller.scrollTop += shift;
  onScroll();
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

scroller.addEventListener("scroll", onScroll, { passive: true });
scroller.addEventListener("keydown", moveFocus);
toNewest.addEventListener("click", goToNewest);
new ResizeObserver(() => isPinned && goToNewest()).observe(scroller);
