// The audio thread of `tcp-audio.js`: it cuts the microphone into blocks, and plays the mix.

import { Playout } from "./playout.js";

/** 20 ms. */
const BLOCK = 960;

/**
 * TypeScript has no types for a worklet's globals.
 * @type {{AudioWorkletProcessor: new () => {port: MessagePort}, registerProcessor: (name: string, processor: unknown) => void}}
 */
const scope = /** @type {never} */ (globalThis);

class Sound extends scope.AudioWorkletProcessor {
  #playout = new Playout();
  #samples = new Float32Array(BLOCK);
  #filled = 0;
  #frame = 0;
  #hasEnded = false;

  constructor() {
    super();
    this.port.onmessage = (/** @type {MessageEvent<Float32Array | null>} */ { data }) => {
      if (data) this.#playout.insert(data);
      else this.#hasEnded = true;
    };
  }

  /**
   * @param {(Float32Array | undefined)[][]} inputs
   * @param {Float32Array[][]} outputs
   */
  process([[input]], [[output]]) {
    this.#playout.pull(output);
    for (let n = 0; n < output.length; n++) {
      this.#samples[this.#filled++] = input?.[n] ?? 0;
      if (this.#filled < BLOCK) continue;
      this.port.postMessage({ samples: this.#samples, frame: this.#frame, buffered: this.#playout.length });
      this.#frame += BLOCK;
      this.#filled = 0;
    }
    return !this.#hasEnded;
  }
}

scope.registerProcessor("sound", Sound);
