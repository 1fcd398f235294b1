// The lists of requests and conversations.

import { call, route } from "./api.js";
import { hasDraft } from "./composer.js";
import { arrange, avatar, fill, find, icon, isolated, make, part, say } from "./dom.js";
import { clockOrDay } from "./format.js";
import { standingOf } from "./standing.js";

/** Only so many conversations show their last message, since each costs a request. */
const MAX_PREVIEWS = 50;
const PREVIEW_CHARS = 120;
const SEARCH_FROM_CONVERSATIONS = 8;

const search = find("search", HTMLInputElement);

/** @type {Map<string, { latest: number, text: string, author: string | undefined, sentAt: number }>} */
let previews = new Map();
/** @type {Map<string, HTMLElement>} Rows are kept, so that a click or the focus survives an update. */
let rows = new Map();
/** @type {WeakMap<HTMLElement, string>} What each conversation's button shows now. */
const shown = new WeakMap();

/** @param {string} text Without its case, its accents and what takes no space. */
const searchable = (text) =>
  text
    .toUpperCase()
    .normalize("NFKD")
    .replace(/[\p{M}\p{Default_Ignorable_Code_Point}]/gu, "");

/** @param {Conversation[]} conversations */
const byActivity = (conversations) => conversations.toSorted((a, b) => b.latest - a.latest);

/** @param {Conversation[]} conversations */
export async function loadPreviews(conversations) {
  const fresh = new Map();
  for (const { name, latest } of byActivity(conversations).slice(0, MAX_PREVIEWS)) {
    const known = previews.get(name);
    const preview = known?.latest === latest ? known : latest > 0 && (await loadPreview(name));
    if (preview) fresh.set(name, preview);
  }
  previews = fresh;
}

/** @param {string} contact */
async function loadPreview(contact) {
  /** @type {Promise<Message[]>} */
  const page = call("GET", route("/api/messages", { contact, limit: 1 }));
  // The conversation may have been removed meanwhile; a missing preview is worth no warning.
  const [last] = await page.catch(() => []);
  if (!last) return undefined;
  const text = last.text ?? last.file_name;
  return {
    // A text that is still arriving has to be asked for again.
    latest: text === undefined ? 0 : last.order,
    text: text?.slice(0, PREVIEW_CHARS) ?? "A long message is arriving",
    author: last.incoming ? last.group && last.author : "You",
    sentAt: last.sent_at,
  };
}

/**
 * @param {{ conversations: Conversation[], requests: (ContactRequest | GroupRequest)[], open: string | undefined }} roster
 * @param {{ open: (name: string) => void, answer: (request: ContactRequest | GroupRequest) => void }} actions
 */
export function renderSidebar({ conversations, requests, open }, actions) {
  const focused = document.activeElement instanceof HTMLElement && document.activeElement.dataset.contact;
  const before = rows;
  rows = new Map();
  /** @type {(subject: unknown, drawRow: () => HTMLElement) => HTMLElement} */
  const row = (subject, drawRow) => {
    const key = JSON.stringify(subject);
    const item = before.get(key) ?? make("li", {}, drawRow());
    rows.set(key, item);
    return item;
  };

  search.hidden = conversations.length < SEARCH_FROM_CONVERSATIONS && !search.value;
  const wanted = searchable(search.value.trim());
  const found = byActivity(conversations).filter(({ name }) => searchable(name).includes(wanted));
  arrange(
    part("requests"),
    requests.map((request) => row(request, () => requestButton(request, actions.answer))),
  );
  arrange(
    part("contacts"),
    found.map((conversation) => {
      const item = row(conversation.name, () => conversationButton(conversation.name, actions.open));
      if (item.firstElementChild instanceof HTMLElement)
        describe(item.firstElementChild, conversation, conversation.name === open);
      return item;
    }),
  );
  say(
    part("no-contacts"),
    found.length ? "" : wanted ? "No conversation has that name." : "No conversations yet.",
  );

  // A row that moves loses the focus.
  const moved = focused && rows.get(JSON.stringify(focused))?.firstElementChild;
  if (moved instanceof HTMLElement) moved.focus({ preventScroll: true });
}

/**
 * @param {ContactRequest | GroupRequest} request
 * @param {(request: ContactRequest | GroupRequest) => void} answer
 */
function requestButton(request, answer) {
  const [title, ...detail] =
    "from" in request
      ? ["Group invitation", "From ", isolated(request.from)]
      : ["Contact request", `Safety number ${request.safety_number.slice(0, 11)} …`];
  return make(
    "button",
    { className: "request", onclick: () => answer(request) },
    make("span", { className: "avatar" }, icon("add")),
    make("span", { className: "lines" }, make("strong", {}, title), make("small", {}, ...detail)),
  );
}

/**
 * @param {string} name
 * @param {(name: string) => void} open
 */
function conversationButton(name, open) {
  const button = make("button", { className: "contact", onclick: () => open(name) });
  button.dataset.contact = name;
  return button;
}

/**
 * @param {HTMLElement} button
 * @param {Conversation} conversation
 * @param {boolean} isOpen
 */
function describe(button, conversation, isOpen) {
  const { name, kind, unread, latest } = conversation;
  const preview = previews.get(name);
  const isDrafted = !isOpen && hasDraft(name);
  const standing = standingOf(conversation);
  const summary = standing ?? (latest > 0 ? preview?.text : "No messages yet");
  const author = standing ? undefined : preview?.author;
  const time = preview && clockOrDay(preview.sentAt);
  button.ariaCurrent = String(isOpen);
  const shows = JSON.stringify([kind, isDrafted, summary, author, time, unread]);
  if (shown.get(button) === shows) return;
  shown.set(button, shows);
  const count =
    unread > 0 &&
    make("span", { className: "unread" }, String(unread), make("span", { className: "unseen" }, " unread"));
  const prefix = author ? [make("bdi", { className: "by" }, author), ": "] : [];
  const lastLine = isDrafted ? [make("em", {}, "Draft")] : [...prefix, summary && isolated(summary)];
  fill(
    button,
    avatar(name, kind),
    kind !== "contact" && make("span", { className: "unseen" }, `${kind} `),
    make("span", { className: "lines" }, make("strong", {}, isolated(name)), make("small", {}, ...lastLine)),
    make("span", { className: "aside" }, make("small", {}, time), count),
  );
}
