// Measures a long conversation in Chromium: `node browser/measure.js [MESSAGES]`.
// The messages really travel, half each way, over a network with the shortest gaps allowed.

import { setTimeout as sleep } from "node:timers/promises";
import { openPage, startChromium, startNetwork } from "./harness.js";

const COUNT = Number(process.argv[2] ?? 10_000);
const OPENINGS = 7;
const SCROLL_FRAMES = 1200;
const PIXELS_A_FRAME = 100;
/** Well under the limit of undelivered messages. */
const MAX_WAITING = 200;

async function write(user, contact, count) {
  for (let number = 0; number < count; number++) {
    while (number % 20 === 0 && (await user.api("GET", "/api/status")).cells_waiting > MAX_WAITING)
      await sleep(200);
    const text = `Message ${number} to ${contact}. ${"Some more words to wrap. ".repeat(number % 7)}`;
    await user.api("POST", `/api/messages?contact=${contact}`, { text });
    if (number % 500 === 0) console.error(`${number} of ${count} written to ${contact}`);
  }
  while ((await user.api("GET", "/api/status")).cells_waiting > 0) await sleep(200);
}

async function countMessages(user) {
  for (let count = 0, after = 0; ;) {
    const page = await user.api("GET", `/api/messages?limit=1000&after=${after}`);
    if (page.length === 0) return count;
    count += page.length;
    after = page.at(-1).order;
  }
}

/** In the page: milliseconds from the click on the contact until its messages have been painted. */
async function timeOpening() {
  const frame = () => new Promise(requestAnimationFrame);
  const started = performance.now();
  document.querySelector(".contact").click();
  while (!document.querySelector(".message")) await frame();
  await frame();
  return performance.now() - started;
}

/** In the page: scrolls back steadily. A stall is a frame spent at the top, waiting for messages. */
async function timeScrolling([frames, pixels]) {
  const scroller = document.querySelector("#timeline");
  const result = { gaps: [], stalls: 0, rows: 0 };
  for (let last = await new Promise(requestAnimationFrame); result.gaps.length < frames;) {
    if (scroller.scrollTop === 0) result.stalls++;
    scroller.scrollTop -= pixels;
    const now = await new Promise(requestAnimationFrame);
    result.gaps.push(now - last);
    result.rows = Math.max(result.rows, scroller.querySelectorAll(".message").length);
    last = now;
  }
  return result;
}

function spread(values) {
  const at = (share) => values.toSorted((a, b) => a - b)[Math.round(share * (values.length - 1))].toFixed(1);
  return `median ${at(0.5)} ms, worst ${at(1)} ms`;
}

const network = await startNetwork(["send_gap_ms=20", "fetch_gap_ms=20"]);
let browser;
try {
  const alice = await network.addUser("alice", ["--retrieval", "direct"]);
  const bob = await network.addUser("bob", ["--retrieval", "direct"]);
  const { invite } = await alice.api("POST", "/api/invites", { name: "Bob" });
  await bob.api("POST", "/api/contacts", { name: "Alice", code: invite });
  await Promise.all([write(alice, "Bob", COUNT / 2), write(bob, "Alice", COUNT / 2)]);
  await bob.stop();
  console.log(`messages: ${await countMessages(alice)}`);

  browser = await startChromium();
  const page = await openPage(browser, alice.url);
  const openings = [];
  while (openings.length < OPENINGS) {
    await page.reload();
    await page.locator(".contact").waitFor();
    openings.push(await page.evaluate(timeOpening));
  }
  const { gaps, stalls, rows } = await page.evaluate(timeScrolling, [SCROLL_FRAMES, PIXELS_A_FRAME]);
  console.log(`opening, ${OPENINGS} times: ${spread(openings)}`);
  console.log(
    `between ${SCROLL_FRAMES} frames: ${spread(gaps)}; ${gaps.filter((gap) => gap > 25).length} over 25 ms`,
  );
  console.log(`frames that waited for messages: ${stalls}; most messages in the document: ${rows}`);
} finally {
  await browser?.close();
  await network.stop();
}
