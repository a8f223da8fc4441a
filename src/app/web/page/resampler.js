// Converts between Opus's 48 kHz and the rate of the browser's sound, with a windowed sinc.

/** How many zero crossings of the sinc count, on each side. */
const ZEROS = 12;
/** The table's entries between two zero crossings. */
const STEPS = 256;
/** The cut-off, as a share of the lower rate's Nyquist frequency. */
const PASSBAND = 0.9;

const KERNEL = Float32Array.from({ length: ZEROS * STEPS + 2 }, (_, n) => {
  const x = (Math.PI * n) / STEPS;
  return n === 0 ? 1 : (Math.sin(x) / x) * Math.cos(x / (2 * ZEROS)) ** 2;
});

export class Resampler {
  #step;
  #cutoff;
  /** How many input samples on each side make one output sample. */
  #reach;
  #held;
  /** Where in `#held` the next output sample lies. */
  #position;

  /**
   * @param {number} from
   * @param {number} to
   */
  constructor(from, to) {
    this.#step = from / to;
    this.#cutoff = PASSBAND * Math.min(1, to / from);
    this.#reach = this.#position = ZEROS / this.#cutoff;
    this.#held = new Float32Array(Math.ceil(this.#reach));
  }

  /**
   * @param {Float32Array} input
   * @returns {Float32Array}
   */
  convert(input) {
    if (this.#step === 1) return input;
    const held = new Float32Array(this.#held.length + input.length);
    held.set(this.#held);
    held.set(input, this.#held.length);
    const output = new Float32Array(Math.max(0, Math.ceil((held.length - 1 - this.#reach - this.#position) / this.#step)));
    for (let n = 0; n < output.length; n++, this.#position += this.#step) {
      let sum = 0;
      for (let at = Math.max(0, Math.ceil(this.#position - this.#reach)); at <= this.#position + this.#reach; at++) {
        const place = Math.abs(at - this.#position) * this.#cutoff * STEPS;
        const below = Math.floor(place);
        sum += held[at] * (KERNEL[below] + (KERNEL[below + 1] - KERNEL[below]) * (place - below));
      }
      output[n] = sum * this.#cutoff;
    }
    const used = Math.max(0, Math.floor(this.#position - this.#reach));
    this.#held = held.subarray(used);
    this.#position -= used;
    return output;
  }
}
