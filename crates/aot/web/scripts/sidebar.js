// The lists of requests and contacts.

import { call, route } from "./api.js";
import { hasDraft } from "./composer.js";
import { arrange, avatar, fill, find, icon, isolated, make, part, say } from "./dom.js";
import { clockOrDay } from "./format.js";

/** Only so many conversations show their last message, since each costs a request. */
const MAX_PREVIEWS = 50;
const PREVIEW_CHARS = 120;
const SEARCH_FROM_CONTACTS = 8;

/** @type {Record<Contact["state"], string>} */
export const STANDINGS = {
  invited: "Invite not used yet",
  connecting: "Waiting for an answer",
  ready: "No messages yet",
  pair_again: "Needs a new invite",
  unanswered: "No answer",
  invite_taken: "Invite was already used",
};

const search = find("search", HTMLInputElement);

/** @type {Map<string, { latest: number, text: string, prefix: string, sentAt: number }>} */
let previews = new Map();
/** @type {Map<string, HTMLElement>} Rows are kept, so that a click or the focus survives an update. */
let rows = new Map();
/** @type {WeakMap<HTMLElement, string>} What each contact's button shows now. */
const shown = new WeakMap();

/** @param {Contact[]} contacts */
const byActivity = (contacts) => contacts.toSorted((a, b) => b.latest - a.latest);

/** @param {Contact[]} contacts */
export async function loadPreviews(contacts) {
  const fresh = new Map();
  for (const { name, latest } of byActivity(contacts).slice(0, MAX_PREVIEWS)) {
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
  // The contact may have been removed meanwhile; a missing preview is worth no warning.
  const [last] = await page.catch(() => []);
  if (!last) return undefined;
  const text = last.text ?? last.file_name;
  return {
    // A text that is still arriving has to be asked for again.
    latest: text === undefined ? 0 : last.order,
    text: text?.slice(0, PREVIEW_CHARS) ?? "A long message is arriving",
    prefix: last.incoming ? "" : "You: ",
    sentAt: last.sent_at,
  };
}

/**
 * @param {{ contacts: Contact[], requests: ContactRequest[], open: string | undefined }} roster
 * @param {{ open: (name: string) => void, answer: (request: ContactRequest) => void }} actions
 */
export function renderSidebar({ contacts, requests, open }, actions) {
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

  search.hidden = contacts.length < SEARCH_FROM_CONTACTS && !search.value;
  const wanted = search.value.trim().toLowerCase();
  const found = byActivity(contacts).filter(({ name }) => name.toLowerCase().includes(wanted));
  arrange(
    part("requests"),
    requests.map((request) => row(request, () => requestButton(request, actions.answer))),
  );
  arrange(
    part("contacts"),
    found.map((contact) => {
      const item = row(contact.name, () => contactButton(contact.name, actions.open));
      if (item.firstElementChild instanceof HTMLElement)
        describe(item.firstElementChild, contact, contact.name === open);
      return item;
    }),
  );
  say(
    part("no-contacts"),
    found.length ? "" : wanted ? "No contact has that name." : "No conversations yet.",
  );

  // A row that moves loses the focus.
  const moved = focused && rows.get(JSON.stringify(focused))?.firstElementChild;
  if (moved instanceof HTMLElement) moved.focus({ preventScroll: true });
}

/**
 * @param {ContactRequest} request
 * @param {(request: ContactRequest) => void} answer
 */
function requestButton(request, answer) {
  const digits = `Safety number ${request.safety_number.slice(0, 11)} …`;
  return make(
    "button",
    { className: "request", onclick: () => answer(request) },
    make("span", { className: "avatar" }, icon("add")),
    make("span", { className: "lines" }, make("strong", {}, "Contact request"), make("small", {}, digits)),
  );
}

/**
 * @param {string} name
 * @param {(name: string) => void} open
 */
function contactButton(name, open) {
  const button = make("button", { className: "contact", onclick: () => open(name) });
  button.dataset.contact = name;
  return button;
}

/**
 * @param {HTMLElement} button
 * @param {Contact} contact
 * @param {boolean} isOpen
 */
function describe(button, { name, state, unread, latest }, isOpen) {
  const preview = previews.get(name);
  const isDrafted = !isOpen && hasDraft(name);
  const summary = state === "ready" && latest > 0 ? preview?.text : STANDINGS[state];
  const prefix = state === "ready" ? preview?.prefix : "";
  const time = preview && clockOrDay(preview.sentAt);
  button.ariaCurrent = String(isOpen);
  const shows = JSON.stringify([isDrafted, summary, prefix, time, unread]);
  if (shown.get(button) === shows) return;
  shown.set(button, shows);
  const count =
    unread > 0 &&
    make("span", { className: "unread" }, String(unread), make("span", { className: "unseen" }, " unread"));
  const lastLine = isDrafted ? [make("em", {}, "Draft")] : [prefix, summary && isolated(summary)];
  fill(
    button,
    avatar(name),
    make("span", { className: "lines" }, make("strong", {}, isolated(name)), make("small", {}, ...lastLine)),
    make("span", { className: "aside" }, make("small", {}, time), count),
  );
}
