// Stages a conversation on a real network and takes pictures of it: `node browser/screenshots.js FOLDER`.

import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { launch, openPage, startChromium, startNetwork } from "./harness.js";

const folder = process.argv[2];
if (!folder) throw new Error("name a folder for the pictures");

const DESKTOP = { width: 1000, height: 640 };
const PHONE = { width: 375, height: 700 };
const LIBRARY = "المكتبة";

async function shoot(page, name, viewport, colorScheme) {
  await page.setViewportSize(viewport);
  await page.emulateMedia({ colorScheme });
  await page.mouse.move(0, 0);
  await sleep(300);
  await page.screenshot({ path: join(folder, `${name}.png`) });
}

async function write(user, contact, text) {
  const { id } = await user.api("POST", `/api/messages?contact=${contact}`, { text });
  while ((await user.api("GET", `/api/messages/${id}`)).state !== "delivered") await sleep(100);
}

async function shootChat(browser, network) {
  const alice = await network.addUser("alice");
  const page = await openPage(browser, alice.url);
  await shoot(page, "welcome", DESKTOP, "light");
  await shoot(page, "welcome-phone", PHONE, "dark");
  await page.getByRole("button", { name: "Make an invite" }).click();
  await page.getByLabel("Their name").fill("My laptop");
  await page.keyboard.press("Enter");
  await page.locator(".qr").waitFor();
  await shoot(page, "invite-phone", PHONE, "dark");
  await page.keyboard.press("Escape");

  const meet = async (name) => {
    const user = await network.addUser(name);
    const { invite } = await alice.api("POST", "/api/invites", { name });
    await user.api("POST", "/api/contacts", { name: "Alice", code: invite });
    return user;
  };
  const [bob, library] = [await meet("Bob"), await meet(LIBRARY)];
  await write(library, "Alice", "مرحبًا! وصل الكتاب الذي طلبتِه (الطبعة 2).");
  await write(alice, LIBRARY, "شكرًا، سأمرّ غدًا بعد الظهر.");
  await write(library, "Alice", "نفتح من التاسعة صباحًا حتى السادسة مساءً. لا تنسي بطاقة المكتبة!");
  await write(bob, "Alice", "Did you get to read the draft?");
  await write(alice, "Bob", "Twice. The second half is much stronger now.");
  await write(alice, "Bob", "Can you send me the figures behind the table?");
  const bobPage = await openPage(browser, bob.url);
  await bobPage.locator(".contact").click();
  const attach = async (target, name, bytes) => {
    await target
      .locator("#picker")
      .setInputFiles({ name, mimeType: "text/plain", buffer: randomBytes(bytes) });
    await target.getByRole("button", { name: "Send", exact: true }).click();
  };
  await attach(bobPage, "figures.csv", 8200);
  await write(bob, "Alice", "Here they are. Same time tomorrow?");
  await write(alice, "Bob", "Yes! My notes are on their way.");
  await alice.api("PATCH", "/api/contact?contact=Bob", { verified: true });

  await page.setViewportSize(DESKTOP);
  await page.locator(".contact", { hasText: "Bob" }).click();
  await attach(page, "notes.pdf", 96_000);
  await page.getByText(/^[3-9]\d%/).waitFor();
  await shoot(page, "chat", DESKTOP, "light");
  await shoot(page, "chat-dark", DESKTOP, "dark");
  await page.getByRole("button", { name: "Status and privacy" }).click();
  await shoot(page, "status", { ...DESKTOP, height: 760 }, "light");
  await page.keyboard.press("Escape");
  await page.getByRole("button", { name: "Safety number and details" }).click();
  await shoot(page, "safety-phone", PHONE, "light");
  await page.keyboard.press("Escape");
  await page.getByRole("button", { name: "Back to conversations" }).click();
  await shoot(page, "contacts-phone", PHONE, "light");
  await page.locator(".contact", { hasText: LIBRARY }).click();
  await page.getByLabel("Message", { exact: true }).fill("إلى اللقاء!");
  await shoot(page, "chat-phone", PHONE, "dark");
  await alice.stop();
  await page.keyboard.press("Enter");
  await shoot(page, "stopped-phone", PHONE, "light");
}

async function shootNetwork(browser) {
  const demo = await launch(["demo"], 3);
  const view = await openPage(browser, demo.lines[2].split(/ +/)[1]);
  const alice = await openPage(browser, demo.lines[0].split(/ +/)[1]);
  await alice.locator(".contact").click();
  for (let count = 0; count < 7; count++) {
    await sleep(3000);
    await alice.getByLabel("Message", { exact: true }).fill("Hello");
    await alice.keyboard.press("Enter");
  }
  await shoot(view, "network", { width: 1150, height: 775 }, "light");
  await shoot(view, "network-phone", PHONE, "dark");
  await demo.stop();
}

const [browser, network] = [await startChromium(), await startNetwork()];
try {
  await shootChat(browser, network).finally(network.stop);
  await shootNetwork(browser);
} finally {
  await browser.close();
}
