// The table of channels.

/** @import {Figures, Stamp} from "./link.js" */
import { find, make } from "./dom.js";

const table = find("figures", HTMLElement);

/** How one channel arrives over the WebSocket. What is lost there, the server has left out. */
export class Meter {
  #received = 0;
  #expected = 0;
  #jitter = 0;
  #transit = NaN;
  #bytes = 0;
  #since = performance.now();

  /**
   * @param {Stamp} stamp
   * @param {number} size
   */
  note([count, sent], size) {
    const transit = performance.now() - sent;
    // RFC 3550 §6.4.1.
    this.#jitter += (Math.abs(transit - this.#transit) - this.#jitter) / 16 || 0;
    [this.#transit, this.#expected] = [transit, count];
    this.#received += 1;
    this.#bytes += size;
  }

  /** @returns {Figures} The rate is since it was last asked. */
  read() {
    const rate = (8 * this.#bytes) / (performance.now() - this.#since);
    [this.#bytes, this.#since] = [0, performance.now()];
    return { loss: 1 - this.#received / this.#expected, jitter: this.#received ? this.#jitter : NaN, rate };
  }
}

/** @param {Record<string, Figures & {bufferUnit?: string}>} channels */
export function showChannels(channels) {
  /**
   * @param {number | undefined} value
   * @param {number} digits
   * @param {string} unit
   */
  const cell = (value, digits, unit) => make("td", "", value !== undefined && isFinite(value) ? `${value.toFixed(digits)} ${unit}` : "–");
  const rows = Object.entries(channels).map(([name, { loss = NaN, jitter, buffer, bufferUnit = "ms", rate }]) =>
    make("tr", "", make("th", "", name), cell(100 * loss, 1, "%"), cell(jitter, 0, "ms"), cell(buffer, 0, bufferUnit), cell(rate, 0, "kbit/s")),
  );
  table.replaceChildren(...rows);
}
