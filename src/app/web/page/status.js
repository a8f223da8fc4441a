// The table of channels.

/** @import {Figures, Stamp} from "./link.js" */
import { find, make } from "./dom.js";

/** The table's heading gives it too. */
const LOSS_WINDOW_MS = 5000;

const table = find("figures", HTMLElement);

export class RecentLoss {
  /**
   * Oldest first.
   * @type {{time: number, received: number, expected: number}[]}
   */
  #totals = [];

  /**
   * Takes the counts so far, and returns the share lost lately. That is NaN if nothing was expected.
   * @param {number} received
   * @param {number} expected
   */
  update(received, expected) {
    const time = performance.now();
    this.#totals = [...this.#totals.filter((earlier) => time - earlier.time <= LOSS_WINDOW_MS), { time, received, expected }];
    const [first] = this.#totals;
    return Math.max(0, 1 - (received - first.received) / (expected - first.expected));
  }
}

/** How one channel arrives over the WebSocket. What is lost there, the server has left out. */
export class Meter {
  #received = 0;
  #expected = 0;
  #loss = new RecentLoss();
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
    this.#transit = transit;
    this.#expected = count;
    this.#received += 1;
    this.#bytes += size;
  }

  /** @returns {Figures} The rate is since it was last asked. */
  read() {
    const rate = (8 * this.#bytes) / (performance.now() - this.#since);
    this.#bytes = 0;
    this.#since = performance.now();
    return { loss: this.#loss.update(this.#received, this.#expected), jitter: this.#received ? this.#jitter : NaN, rate };
  }
}

/** @param {Record<string, Figures & {bufferUnit?: string}>} channels */
export function showChannels(channels) {
  /**
   * @param {number | null | undefined} value
   * @param {number} digits
   * @param {string} unit
   */
  const cell = (value, digits, unit) => make("td", "", typeof value === "number" && isFinite(value) ? `${value.toFixed(digits)} ${unit}` : "–");
  const rows = Object.entries(channels).map(([name, { loss, jitter, buffer, bufferUnit = "ms", rate }]) =>
    make("tr", "", Object.assign(make("th", "", name), { scope: "row" }), cell(100 * (loss ?? NaN), 1, "%"), cell(jitter, 0, "ms"), cell(buffer, 0, bufferUnit), cell(rate, 0, "kbit/s")),
  );
  table.replaceChildren(...rows);
}
