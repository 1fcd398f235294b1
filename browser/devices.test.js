// A phone is paired, used, watched on the line, and revoked. Each step builds on those before it.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { PHONE, freePorts, openPage, startChromium, startNetwork, until } from "./harness.js";
import { takePhoto } from "./photo.js";
import { looksTheSame, onTheWire, profileOf, startRelay } from "./relay.js";
import { assertFits, button, draft, holds, message, reach, scanQrCode, write } from "./steps.js";

const IDLE_MS = 5000;
const MAX_BYTES_AN_HOUR = 20e6;
const AS_PHONE = { viewport: PHONE, ignoreHTTPSErrors: true };

let network, browser, paced, plain, alice, bob, home, phone, pairingUrl;
/** What the phone asks of the network once its page has loaded. */
const requests = new Set();

const heading = (page, name) => page.getByRole("heading", { name }).waitFor();

before(async () => {
  [network, paced, plain] = [await startNetwork(), await startRelay(), await startRelay()];
  paced.target = await freePorts(1);
  const options = ["--devices", `127.0.0.1:${paced.target}`, "--devices-host", `127.0.0.1:${paced.port}`];
  [alice, bob] = [await network.addUser("alice", options), await network.addUser("bob")];
  await alice.meet(bob, "Bob", "Alice");
  // The plain page answers only to its own port in Host, so the browser is led to the relay under that name.
  plain.target = alice.port;
  browser = await startChromium([
    `--host-resolver-rules=MAP localhost:${alice.port} 127.0.0.1:${plain.port}`,
  ]);
  home = await openPage(browser, alice.url);
});

after(async () => {
  await browser?.close();
  [paced, plain].forEach((relay) => relay?.stop());
  await network?.stop();
});

test("a QR code pairs a phone once, and other browsers are told why they get nothing", async () => {
  await button(home, "Settings").press("Enter");
  await reach(home, home.locator(".choice", { hasText: "Devices" }));
  await home.keyboard.press("Enter");
  await home.getByText("No device is paired").waitFor();
  await home.keyboard.type("Phone");
  await home.keyboard.press("Enter");
  await home.getByText("somebody is in between").waitFor();
  const { serving } = await alice.api("GET", "/api/devices");
  assert.equal(await home.locator(".fingerprint").textContent(), serving.fingerprint);
  pairingUrl = await scanQrCode(home);

  phone = await openPage(browser, pairingUrl, AS_PHONE);
  await phone.locator(".contact", { hasText: "Bob" }).waitFor();
  phone.context().on("request", (request) => {
    if (!request.url().startsWith("blob:"))
      requests.add(`${request.method()} ${new URL(request.url()).pathname}`);
  });
  assert.equal(phone.url(), serving.url);
  await button(home, "Revoke Phone").waitFor();
  await button(phone, "Settings").click();
  assert.deepEqual(await phone.locator(".choice strong").allTextContents(), ["Notifications"]);
  await phone.keyboard.press("Escape");
  await phone.locator(".contact", { hasText: "Bob" }).click();

  const other = await openPage(browser, serving.url, AS_PHONE);
  await heading(other, "This browser is not paired");
  await other.goto(pairingUrl);
  await heading(other, "This code no longer works");
  await assertFits(other);
  await other.close();
});

test("the link looks the same idle and busy, costs under 20 MB an hour, and the plain page does not", async (t) => {
  const photo = await takePhoto(browser, 210);
  const control = await openPage(browser, Object.assign(new URL(alice.url), { hostname: "localhost" }));
  await control.locator(".contact", { hasText: "Bob" }).click();
  await control.getByText("Safety number not compared").waitFor();
  await sleep(1000);

  const start = performance.now();
  await sleep(IDLE_MS);
  const middle = performance.now();
  await bob.api("POST", "/api/messages?contact=Alice", { text: "Look at this" });
  await bob.api("POST", "/api/pictures?contact=Alice", photo.buffer);
  await bob.api("POST", "/api/messages?contact=Alice", { text: "From the shore" });
  await write(phone, "Where are you?");
  for (const page of [phone, control]) {
    await page.locator(".picture img").waitFor();
    for (const text of ["From the shore", "Where are you?"]) await message(page, text).waitFor();
  }
  await sleep(Math.max(0, middle + IDLE_MS - performance.now()));
  const end = performance.now();
  // The last burst may be half way.
  await until(() => paced.bursts.filter(({ at }) => at > end).length >= 2);
  await control.close();

  const [[idle, busy], [plainIdle, plainBusy]] = [paced, plain].map((relay) => [
    profileOf(relay, start, middle),
    profileOf(relay, middle, end),
  ]);
  // A busy machine can only leave beats out, so the cost is reckoned at the full pace.
  const bytesAnHour = 3600 * (onTheWire(busy.up[0]) + onTheWire(busy.down[0]));
  for (const line of Object.entries({ idle, busy, bytesAnHour, plainIdle, plainBusy }))
    t.diagnostic(JSON.stringify(line));
  assert.deepEqual([idle.up.length, idle.down.length], [1, 1]);
  assert.ok(looksTheSame(idle, busy));
  for (const { requests, seconds } of [idle, busy]) assert.ok(requests <= seconds + 2);
  assert.ok(bytesAnHour < MAX_BYTES_AN_HOUR);
  assert.ok(!looksTheSame(plainIdle, plainBusy) && plainBusy.requests > plainIdle.requests);
});

test("a large photo is shrunk on the phone, and its estimate counts the link", async () => {
  const photo = await takePhoto(browser, 1800);
  assert.ok(photo.buffer.length > 100_000);
  // Its 45 seconds on the link are too long to wait for, so this looks at what the pacer is handed.
  const handed = await phone.evaluateHandle(() => {
    const [sizes, { postMessage }] = [[], Worker.prototype];
    Worker.prototype.postMessage = function (frame) {
      sizes.push(frame.bytes.length);
      postMessage.call(this, frame);
    };
    return sizes;
  });
  await phone.locator("#picker").setInputFiles(photo);
  const outlook = await phone.getByText(/Takes about \d+ /).textContent();
  assert.ok(/minutes/.test(outlook) || /about (\d+) seconds/.exec(outlook)[1] > 45, outlook);
  await draft(phone).press("Enter");
  const size = await until(() => handed.evaluate((sizes) => sizes.find((bytes) => bytes > 10_000)));
  assert.ok(size < 50_100, `${size} bytes`);
  await assertFits(phone);
  await button(phone, `Stop sending ${photo.name}`).click();
  await write(phone, "Later, then");
  await message(phone, "Later, then").waitFor();
});

test("the phone carries on after a restart, and once revoked it drops everything", async () => {
  assert.deepEqual(phone.problems, []);
  await home.goto("about:blank");
  await alice.stop();
  await phone.getByText("This page keeps trying").waitFor();
  await alice.start();
  await phone.locator(".picture").waitFor();
  await phone.locator("#link-problem").waitFor({ state: "hidden" });
  await draft(phone).fill("An unsent word");

  await home.goto(String(alice.url));
  await button(home, "Settings").click();
  await home.locator(".choice", { hasText: "Devices" }).click();
  await button(home, "Revoke Phone").press("Enter");
  await button(home, "Revoke").press("Enter");
  await heading(phone, "This device has been revoked");
  for (const text of ["Bob", "From the shore", "blob:https", "An unsent word"])
    assert.equal(await holds(phone, text), false, text);
  assert.equal(await phone.evaluate(() => localStorage.length), 0);
  assert.deepEqual([...requests], ["POST /link"]);
  await assert.rejects(phone.evaluate(() => fetch("/icon.svg")));
  assert.deepEqual(home.problems, []);
});
