// The jitter buffer for sound over TCP, where packets come late but are never lost or reordered.
//
// An underrun grows the buffer by as much as the packet was late. Audio that has not been needed
// for some seconds is removed: in a pause at once, and in speech by whole pitch periods.

/** All lengths are in samples, at 48 kHz. */
const MS = 48;
const MAX_BUFFERED = 600 * MS;
/** What is kept in reserve beyond the latest packet of the last seconds. */
const MARGIN = 20 * MS;
const FADE = 2 * MS;
const SECOND = 1000 * MS;
const MAX_HISTORY_SECONDS = 5;
/** A shorter pitch period is removed several at a time. */
const MIN_PERIOD = 7 * MS;
const MAX_PERIOD = 15 * MS;
const CUT_INTERVAL = 60 * MS;
/** A period is removed only if the next one is this much like it. */
const MIN_CORRELATION = 0.85;
/** −50 dBov. */
const PAUSE_LEVEL = 0.003;

export class Playout {
  length = 0;
  #samples = new Float32Array(MAX_BUFFERED);
  #isPlaying = false;
  /** The least that was buffered in each of the last seconds, oldest first. */
  #minima = [Infinity];
  #sinceSecond = 0;
  #sinceCut = 0;

  /** @param {Float32Array} block */
  insert(block) {
    const overflow = this.length + block.length - MAX_BUFFERED;
    if (overflow > 0) this.#cut(overflow, FADE);
    this.#samples.set(block, this.length);
    this.length += block.length;
  }

  /** @param {Float32Array} output */
  pull(output) {
    const starts = !this.#isPlaying && this.length >= 2 * MARGIN;
    if (!this.#isPlaying && !starts) return void output.fill(0);
    this.#shrink(output.length);
    output.set(this.#samples.subarray(0, output.length));
    this.#drop(output.length);
    this.#isPlaying = this.length >= output.length;
    for (let n = 0; n < FADE; n++) {
      if (starts) output[n] *= n / FADE;
      if (!this.#isPlaying) output[output.length - 1 - n] *= n / FADE;
    }
  }

  /** @param {number} elapsed */
  #shrink(elapsed) {
    const last = this.#minima.length - 1;
    this.#minima[last] = Math.min(this.#minima[last], this.length);
    this.#sinceSecond += elapsed;
    if (this.#sinceSecond >= SECOND) {
      this.#sinceSecond = 0;
      this.#minima = [...this.#minima.slice(-MAX_HISTORY_SECONDS), this.length];
    }
    this.#sinceCut += elapsed;
    if (this.#sinceCut < CUT_INTERVAL) return;
    this.#sinceCut = 0;
    const excess = Math.min(...this.#minima) - MARGIN;
    if (excess < MAX_PERIOD) return;
    const pause = this.#samples.subarray(0, excess).findIndex((sample) => Math.abs(sample) > PAUSE_LEVEL);
    if (pause < 0 || pause > MAX_PERIOD + FADE) return this.#cut((pause < 0 ? excess : pause) - FADE, FADE);
    const { period, correlation } = this.#findPeriod();
    // Much delay is worse than a cut that can be heard.
    if (correlation > MIN_CORRELATION || excess > 4 * MARGIN) this.#cut(period, period);
  }

  /** Finds the lag at which the next audio is most like itself, from every fourth sample. */
  #findPeriod() {
    let best = { period: MAX_PERIOD, correlation: 0 };
    for (let period = MIN_PERIOD; period <= MAX_PERIOD; period += 2) {
      let product = 0;
      let energy = 0;
      for (let n = 0; n < MAX_PERIOD; n += 4) {
        const early = this.#samples[n];
        const late = this.#samples[n + period];
        product += early * late;
        energy += (early * early + late * late) / 2;
      }
      if (product / energy > best.correlation) best = { period, correlation: product / energy };
    }
    return best;
  }

  /**
   * Removes the next `count` samples, and cross-fades into what follows them.
   * @param {number} count
   * @param {number} fade
   */
  #cut(count, fade) {
    for (let n = fade - 1; n >= 0; n--) {
      this.#samples[count + n] += (this.#samples[n] - this.#samples[count + n]) * (1 - n / fade);
    }
    this.#drop(count);
    this.#minima = this.#minima.map((minimum) => minimum - count);
  }

  /** @param {number} count */
  #drop(count) {
    this.#samples.copyWithin(0, count, this.length);
    this.length -= count;
  }
}
