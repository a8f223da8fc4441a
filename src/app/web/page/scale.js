// Makes a picture fit to share. Only its pixels go out, and never a camera's position or other metadata.

/** More than any screen shows of it. */
const MAX_PIXELS = 4e6;
/** As in `picture.rs`. */
const MAX_SIDE = 8192;
/** Drawings and screenshots stay exact up to this size, and larger ones become JPEG. */
const MAX_PNG_BYTES = 1e6;
const JPEG_QUALITIES = [0.85, 0.6, 0.3];

/**
 * Fails if the browser cannot read the file as a picture.
 * @param {Blob} file
 * @param {number} maxBytes
 * @returns {Promise<Uint8Array<ArrayBuffer>>}
 */
export async function prepare(file, maxBytes) {
  // This turns a photo upright, as its metadata asks.
  const bitmap = await createImageBitmap(file);
  try {
    const { width, height } = bitmap;
    const scale = Math.min(1, Math.sqrt(MAX_PIXELS / (width * height)), MAX_SIDE / Math.max(width, height));
    const gif = scale === 1 && file.size <= maxBytes && stripGif(new Uint8Array(await file.arrayBuffer()));
    if (gif) return gif;
    const canvas = Object.assign(document.createElement("canvas"), { width: Math.ceil(width * scale - 1e-6), height: Math.ceil(height * scale - 1e-6) });
    const context = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
    context.fillStyle = "#fff";
    context.fillRect(0, 0, canvas.width, canvas.height);
    context.imageSmoothingQuality = "high";
    context.drawImage(bitmap, 0, 0, canvas.width, canvas.height);
    const png = file.type !== "image/jpeg" && (await encode(canvas, "image/png"));
    if (png && png.length <= MAX_PNG_BYTES) return png;
    for (const quality of JPEG_QUALITIES) {
      const jpeg = await encode(canvas, "image/jpeg", quality);
      if (jpeg.length <= maxBytes) return jpeg;
    }
    throw new Error("the picture is too large");
  } finally {
    bitmap.close();
  }
}

/**
 * @param {HTMLCanvasElement} canvas
 * @param {string} type
 * @param {number} [quality]
 */
async function encode(canvas, type, quality) {
  /** @type {Blob} */
  const blob = await new Promise((resolve, reject) => canvas.toBlob((made) => (made ? resolve(made) : reject(new Error("no picture"))), type, quality));
  return new Uint8Array(await blob.arrayBuffer());
}

/**
 * A canvas would stop an animation. So a GIF keeps its frames, their timing and its loop, and loses
 * every other block. Returns undefined for anything but a whole GIF.
 * @param {Uint8Array<ArrayBuffer>} file
 */
function stripGif(file) {
  const [EXTENSION, FRAME, TRAILER, TIMING] = [0x21, 0x2c, 0x3b, 0xf9];
  const says = (/** @type {number} */ at, /** @type {string} */ text) => String.fromCharCode(...file.subarray(at, at + text.length)) === text;
  const paletteSize = (/** @type {number} */ flags) => (flags & 0x80 ? 6 << (flags & 7) : 0);
  if (!says(0, "GIF8")) return undefined;
  let length = 13 + paletteSize(file[10]);
  for (let at = length; file[at] === EXTENSION || file[at] === FRAME || file[at] === TRAILER; ) {
    const start = at;
    if (file[at] === TRAILER) return file.fill(TRAILER, length, length + 1).slice(0, length + 1);
    const isKept = file[at] === FRAME || file[at + 1] === TIMING || says(at + 3, "NETSCAPE2.0");
    at += file[at] === FRAME ? 11 + paletteSize(file[at + 9]) : 2;
    while (file[at] > 0) at += 1 + file[at];
    at += 1;
    if (isKept) {
      file.copyWithin(length, start, at);
      length += at - start;
    }
  }
  return undefined;
}
