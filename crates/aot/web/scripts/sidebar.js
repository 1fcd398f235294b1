// The lists of requests and conversations.

import { arrange, avatar, fill, find, icon, isolated, make, part, say } from "./dom.js";
import { hasDraft } from "./drafts.js";
import { clockOrDay, searchable } from "./format.js";
import { previewOf } from "./previews.js";
import { standingOf } from "./standing.js";

const search = find("search", HTMLInputElement);

/** @type {Map<string, HTMLElement>} Rows are kept, so that a click or the focus survives an update. */
let rows = new Map();
/** @type {WeakMap<HTMLElement, string>} What each conversation's button shows now. */
const shown = new WeakMap();

/** @param {Conversation[]} conversations */
export const byActivity = (conversations) => conversations.toSorted((a, b) => b.latest - a.latest);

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

  search.hidden = conversations.length === 0 && !search.value;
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
  say(part("no-contacts"), found.length || wanted ? "" : "No conversations yet.");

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
  const preview = previewOf(name);
  const isDrafted = !isOpen && hasDraft(name);
  const standing = standingOf(conversation);
  const summary = standing ?? (latest > 0 ? preview?.text : "No messages yet");
  const isNotice = !standing && preview?.isNotice;
  const author = standing || isNotice ? undefined : preview?.author;
  const time = preview && clockOrDay(preview.sentAt);
  button.ariaCurrent = String(isOpen);
  const shows = JSON.stringify([kind, isDrafted, isNotice, summary, author, time, unread]);
  if (shown.get(button) === shows) return;
  shown.set(button, shows);
  const count =
    unread > 0 &&
    make("span", { className: "unread" }, String(unread), make("span", { className: "unseen" }, " unread"));
  const prefix = author ? [make("bdi", { className: "by" }, author), ": "] : [];
  const lastLine = isDrafted
    ? [make("em", {}, "Draft")]
    : [...prefix, isNotice && icon("timer"), summary && isolated(summary)];
  fill(
    button,
    avatar(name, kind),
    kind !== "contact" && make("span", { className: "unseen" }, `${kind} `),
    make("span", { className: "lines" }, make("strong", {}, isolated(name)), make("small", {}, ...lastLine)),
    make("span", { className: "aside" }, make("small", {}, time), count),
  );
}
