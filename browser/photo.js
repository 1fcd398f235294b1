// A photo to send: a lake at dusk, painted on a canvas, with metadata as a camera would leave it.

export const PLACE = "46.5590N 8.5610E";

/** Runs in the browser. */
function paint(width) {
  const [canvas, height] = [document.createElement("canvas"), (width * 2) / 3];
  const pen = Object.assign(canvas, { width, height }).getContext("2d");
  const shore = 250;
  let seed = 11;
  const random = () => (seed = (seed * 16807) % 2147483647) / 2147483647;
  const shade = (gradient, colours) => {
    colours.forEach((colour, index) => gradient.addColorStop(index / (colours.length - 1), colour));
    pen.fillStyle = gradient;
  };
  const shape = (points) => pen.fill(new Path2D(`M${points.join("L")}Z`));
  const ridge = (left, right, roughness, depth) => {
    if (depth === 0) return [left];
    const middle = (left + right) / 2 + (random() - 0.5) * roughness;
    return [left, middle].flatMap((from, half) =>
      ridge(from, half ? right : middle, roughness * 0.56, depth - 1),
    );
  };
  pen.scale(width / 600, width / 600);

  shade(pen.createLinearGradient(0, 0, 0, shore), ["#2d5590", "#7f93bd", "#f2b79a", "#ffd98c"]);
  pen.fillRect(0, 0, 600, 400);
  for (let cloud = 0; cloud < 260; cloud++) {
    pen.fillStyle = "#ffe0d008";
    pen.beginPath();
    pen.ellipse(600 * random(), 30 + 90 * random(), 20 + 70 * random(), 1 + 4 * random(), -0.05, 0, 7);
    pen.fill();
  }
  shade(pen.createRadialGradient(410, 135, 0, 410, 135, 110), [
    "#fffef0",
    "#fff0c088",
    "#ffd9a033",
    "#ffd9a000",
  ]);
  pen.fillRect(0, 0, 600, 400);
  for (const [left, right, colours] of [
    [105, 175, ["#7d7fa8", "#e3b4a4"]],
    [190, 165, ["#4f5a86", "#a78c9c"]],
    [185, 245, ["#27374f", "#4d5670"]],
  ]) {
    shade(pen.createLinearGradient(0, 100, 0, shore), colours);
    shape([[0, shore], ...ridge(left, right, 110, 8).map((y, x) => [(x * 600) / 255, y]), [600, shore]]);
  }
  for (let tree = 0; tree < 240; tree++) {
    const x = 600 * random();
    const size = (6 + 16 * random()) * (0.4 + Math.abs(x - 380) / 200);
    pen.fillStyle = tree % 2 ? "#14252b" : "#1b3034";
    shape([
      [x - size / 5, shore],
      [x, shore - size],
      [x + size / 5, shore],
    ]);
  }
  for (let row = 0; row < 400 - shore; row += 0.5) {
    const [scale, ripple] = [width / 600, (random() - 0.5) * (1 + row / 12)];
    pen.drawImage(canvas, 0, (shore - 1 - row * 1.3) * scale, width, scale, ripple - 8, shore + row, 616, 1);
  }
  shade(pen.createLinearGradient(0, shore, 0, 400), ["#10284022", "#10284099"]);
  pen.fillRect(0, shore, 600, 400);
  return canvas.toDataURL("image/jpeg", 0.92).split(",")[1];
}

/** In the form that Playwright attaches. */
export async function takePhoto(browser, width) {
  const page = await browser.newPage();
  const jpeg = Buffer.from(await page.evaluate(paint, width), "base64");
  await page.close();
  const comment = Buffer.concat([Buffer.from([0xff, 0xfe, 0, PLACE.length + 2]), Buffer.from(PLACE)]);
  const buffer = Buffer.concat([jpeg.subarray(0, 2), comment, jpeg.subarray(2)]);
  return { name: "IMG_2041.jpg", mimeType: "image/jpeg", buffer };
}
