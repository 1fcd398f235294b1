// Makes the user's own photo small before it crosses a slow link. The client still draws it afresh.

export const PICTURE_BYTES = 50_000;
const MAX_SIDE = 1280;
const QUALITY = 0.65;

/**
 * @param {File} photo
 * @returns {Promise<Blob>}
 */
export async function shrink(photo) {
  if (photo.size <= PICTURE_BYTES) return photo;
  const image = await createImageBitmap(photo).catch(() => {
    throw new Error(`“${photo.name}” is damaged, or is no picture; remove it, or send it as a plain file`);
  });
  let scale = Math.min(1, MAX_SIDE / Math.max(image.width, image.height));
  for (;;) {
    const small = await encode(image, scale);
    if (small.size <= PICTURE_BYTES) {
      image.close();
      return small;
    }
    // The size goes roughly with the area.
    scale *= 0.95 * Math.sqrt(PICTURE_BYTES / small.size);
  }
}

/**
 * @param {ImageBitmap} image
 * @param {number} scale
 */
function encode(image, scale) {
  const canvas = new OffscreenCanvas(Math.ceil(image.width * scale), Math.ceil(image.height * scale));
  const pen = canvas.getContext("2d");
  if (!pen) throw new Error("this browser cannot shrink pictures; send it as a plain file");
  // JPEG has no clear pixels, and would make them black.
  Object.assign(pen, { fillStyle: "#fff", imageSmoothingQuality: "high" });
  pen.fillRect(0, 0, canvas.width, canvas.height);
  pen.drawImage(image, 0, 0, canvas.width, canvas.height);
  return canvas.convertToBlob({ type: "image/jpeg", quality: QUALITY });
}
