// The demo's picture of the three levels. Everything that moves in it is one event of a node or a user.

import { follow } from "./api.js";
import { avatar, draw, fill, find, make, part, say } from "./dom.js";
import { addFetch, layOutLanes } from "./fetches.js";
import { counted } from "./format.js";

/** @typedef {{ card: HTMLElement, note: HTMLElement, body: HTMLElement }} Card */

const TAGS_SHOWN = 4;
const TAG_DIGITS_SHOWN = 6;
const MAIL_TAGS_KEPT = 256;
const FLIGHT_MS = 420;

const wires = find("wires", SVGSVGElement);
const prefersStillness = matchMedia("(prefers-reduced-motion: reduce)");

/** @type {Map<string, Card>} By the name of the node or user. */
const cards = new Map();
/** @type {Map<string, HTMLElement>} An entry's container for a mix, or a mix's last batch. */
const trays = new Map();
/** @type {Map<string, string>} The path between two cards. */
const paths = new Map();
/** @type {Map<string, number>} */
const envelopesSent = new Map();
/** @type {string[]} */
let mailTags = [];
/** @type {Layout | undefined} */
let layout;
let isPaused = false;

/**
 * @param {string} from
 * @param {string} to
 */
const link = (from, to) => `${from} ${to}`;

/** @param {Layout} next */
function layOut(next) {
  layout = next;
  /** @type {(name: string, ...content: Node[]) => HTMLElement} */
  const card = (name, ...content) => {
    const [note, body] = [make("small"), make("div", { className: "body" }, ...content)];
    const item = make("li", { className: "card" }, make("strong", {}, name), note, body);
    cards.set(name, { card: item, note, body });
    return item;
  };
  /** @type {(key: string, size: number, label?: string) => HTMLElement} */
  const tray = (key, size, label) => {
    const slots = make(
      "span",
      { className: "tray" },
      ...Array.from({ length: size }, () => make("span", { className: "slot" })),
    );
    trays.set(key, slots);
    return make("div", { className: "labelled" }, label && make("small", {}, label), slots);
  };
  const containers = (/** @type {string} */ entry) =>
    next.mixes.map((mix) => tray(link(entry, mix), next.container_size, `for ${mix}`));
  fill(part("users"), ...next.users.map((user) => card(user, avatar(user))));
  fill(part("entries"), ...next.entries.map((entry) => card(entry, ...containers(entry))));
  fill(part("mixes"), ...next.mixes.map((mix) => card(mix, tray(mix, next.batch_size))));
  fill(part("boards"), ...next.boards.map((board) => card(board)));
  layOutLanes(next.users);
  drawWires();
}

function drawWires() {
  if (!layout) return;
  const origin = wires.getBoundingClientRect();
  /** @type {(name: string, side: "left" | "right") => [number, number]} */
  const port = (name, side) => {
    const box = cards.get(name)?.card.getBoundingClientRect() ?? origin;
    return [box[side] - origin.left, box.top + box.height / 2 - origin.top];
  };
  const levels = [layout.users, layout.entries, layout.mixes, layout.boards];
  levels.forEach((level, index) => {
    for (const from of level) {
      for (const to of levels[index + 1] ?? []) {
        const [[x1, y1], [x2, y2]] = [port(from, "right"), port(to, "left")];
        paths.set(link(from, to), `M${x1} ${y1}C${(x1 + x2) / 2} ${y1} ${(x1 + x2) / 2} ${y2} ${x2} ${y2}`);
      }
    }
  });
  fill(wires, draw("path", { d: [...paths.values()].join("") }));
}

/**
 * @param {string} from
 * @param {string} to
 * @param {string} look
 */
function fly(from, to, look) {
  if (document.hidden || prefersStillness.matches) return;
  const parcel = make("span", { className: `slot parcel ${look}` });
  parcel.style.offsetPath = `path("${paths.get(link(from, to))}")`;
  part("levels").append(parcel);
  parcel.animate({ offsetDistance: ["0%", "100%"] }, FLIGHT_MS).onfinish = () => parcel.remove();
}

/**
 * @param {string} key
 * @param {number} taken
 * @param {number} dummies
 */
function fillTray(key, taken, dummies) {
  [...(trays.get(key)?.children ?? [])].forEach((slot, index) => {
    slot.className = `slot ${index < taken ? "taken" : index < taken + dummies ? "dummy" : ""}`;
  });
}

/**
 * @param {string} name
 * @param {string} text
 */
function annotate(name, text) {
  cards.get(name)?.note.replaceChildren(text);
}

/** @param {Extract<NetworkEvent, { event: "batch" }>} batch */
function showBatch({ mix, active, dummies }) {
  if (!layout) return;
  fillTray(mix, layout.batch_size - dummies, dummies);
  annotate(mix, "last round");
  for (const board of layout.boards) {
    const isActive = active.includes(board);
    fly(mix, board, isActive ? "taken" : "dummy");
    annotate(board, `${isActive ? "active" : "passive"} for ${mix}`);
    cards.get(board)?.card.classList.toggle("active", isActive);
  }
}

/** @param {Extract<NetworkEvent, { event: "published" }>} publication */
function showTags({ board, tags }) {
  const body = cards.get(board)?.body;
  const chip = (/** @type {string} */ tag) =>
    make("code", { className: mailTags.includes(tag) ? "mail" : "" }, tag.slice(0, TAG_DIGITS_SHOWN));
  if (body) fill(body, ...[...tags.map(chip), ...body.children].slice(0, TAGS_SHOWN));
}

/** @param {NetworkEvent} event */
function onEvent(event) {
  if (event.event === "layout") return layOut(event);
  if (isPaused) return;
  switch (event.event) {
    case "sent": {
      const count = (envelopesSent.get(event.user) ?? 0) + 1;
      envelopesSent.set(event.user, count);
      if (event.mail) mailTags = [...mailTags, event.tag].slice(-MAIL_TAGS_KEPT);
      annotate(event.user, counted(count, "envelope"));
      const length = `A round lasts ${(layout?.round_ms ?? 0) / 1000} s.`;
      part("round").textContent = `${length} In this one, everyone sends by ${event.entry} and ${event.mix}.`;
      return fly(event.user, event.entry, event.mail ? "taken mail" : "taken");
    }
    case "filled":
      return fillTray(link(event.entry, event.mix), event.filled, 0);
    case "container":
      fillTray(link(event.entry, event.mix), event.envelopes, event.dummies);
      return fly(event.entry, event.mix, "taken");
    case "batch":
      return showBatch(event);
    case "published":
      return showTags(event);
    case "fetched":
      return addFetch(event);
  }
}

part("pause").onclick = () => {
  isPaused = !isPaused;
  part("pause").textContent = isPaused ? "Resume" : "Pause";
};
new ResizeObserver(drawWires).observe(part("levels"));
follow("/api/network", onEvent, (state) => {
  const problem = state === "no token" ? "This URL is incomplete." : "This demo has stopped.";
  say(part("link-problem"), state === "open" ? "" : `${problem} Open the whole URL that “aot demo” prints.`);
});
