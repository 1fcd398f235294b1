// Each user's fetches on a time line, to show that those with mail look like the others.

import { draw, fill, make, part } from "./dom.js";
import { size } from "./format.js";

const SHOWN_MS = 20_000;
const HEIGHT = 100;

/** @type {Map<string, { strokes: SVGSVGElement, tally: HTMLElement, fetches: Fetched[] }>} */
const lanes = new Map();
let isDrawingDue = false;
let now = 0;

/** @param {string[]} users */
export function layOutLanes(users) {
  const rows = users.map((user) => {
    const viewBox = `0 0 ${SHOWN_MS} ${HEIGHT}`;
    const strokes = draw("svg", {
      viewBox,
      preserveAspectRatio: "none",
      role: "img",
      "aria-label": `${user}’s fetches`,
    });
    const tally = make("small");
    lanes.set(user, { strokes, tally, fetches: [] });
    return make("li", {}, make("strong", {}, user), strokes, tally);
  });
  fill(part("lanes"), ...rows);
}

/** @param {Fetched} fetched */
export function addFetch(fetched) {
  now = fetched.at;
  lanes.get(fetched.user)?.fetches.push(fetched);
  for (const lane of lanes.values()) lane.fetches = lane.fetches.filter(({ at }) => now - at < SHOWN_MS);
  if (!isDrawingDue) requestAnimationFrame(drawLanes);
  isDrawingDue = true;
}

function drawLanes() {
  isDrawingDue = false;
  const largest = Math.max(
    1,
    ...[...lanes.values()].flatMap(({ fetches }) => fetches.map(({ bytes }) => bytes)),
  );
  /** @type {(fetches: Fetched[], look: string) => SVGPathElement} */
  const path = (fetches, look) => {
    const strokes = fetches.map(
      ({ at, bytes }) => `M${SHOWN_MS - (now - at)} ${HEIGHT}v${(-HEIGHT * bytes) / largest}`,
    );
    return draw("path", { class: look, d: strokes.join("") });
  };
  for (const { strokes, tally, fetches } of lanes.values()) {
    const [withMail, without] = [fetches.filter(({ mail }) => mail), fetches.filter(({ mail }) => !mail)];
    fill(strokes, path(without, ""), path(withMail, "mail"));
    fill(
      tally,
      make("span", { className: "public" }, describe(fetches, "fetches")),
      make("span", { className: "secret" }, describe(without, "without mail")),
      make("span", { className: "secret" }, describe(withMail, "with mail")),
    );
  }
}

/**
 * @param {Fetched[]} fetches
 * @param {string} kind
 */
function describe(fetches, kind) {
  if (fetches.length === 0) return `0 ${kind}`;
  const sizes = fetches.map(({ bytes }) => bytes);
  const [least, most] = [size(Math.min(...sizes)), size(Math.max(...sizes))];
  return `${fetches.length} ${kind}: ${least === most ? `${most} each` : `${least} to ${most}`}`;
}
