// The audio thread of `tcp-audio.js`: it cuts the microphone into blocks, and plays the mix.

import { Playout } from "./playout.js";
import { Resampler } from "./resampler.js";

const OPUS_RATE = 48000;
/** 20 ms. */
const BLOCK = 960;
/** How much is taken from the jitter buffer at a time. */
const QUANTUM = 128;

/**
 * TypeScript has no types for a worklet's globals.
 * @type {{AudioWorkletProcessor: new () => {port: MessagePort}, registerProcessor: (name: string, processor: unknown) => void, sampleRate: number}}
 */
const scope = /** @type {never} */ (globalThis);

class Sound extends scope.AudioWorkletProcessor {
  #playout = new Playout();
  #fromMicrophone = new Resampler(scope.sampleRate, OPUS_RATE);
  #toSpeaker = new Resampler(OPUS_RATE, scope.sampleRate);
  #pulled = new Float32Array(QUANTUM);
  /**
   * What the last pull has left to play, at the speaker's rate.
   * @type {Float32Array}
   */
  #unplayed = new Float32Array(0);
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
    this.#play(output);
    for (const sample of this.#fromMicrophone.convert(input ?? new Float32Array(output.length))) {
      this.#samples[this.#filled++] = sample;
      if (this.#filled < BLOCK) continue;
      this.port.postMessage({ samples: this.#samples, frame: this.#frame, buffered: this.#playout.length });
      this.#frame += BLOCK;
      this.#filled = 0;
    }
    return !this.#hasEnded;
  }

  /** @param {Float32Array} output */
  #play(output) {
    for (let filled = 0; filled < output.length; ) {
      if (this.#unplayed.length === 0) {
        this.#playout.pull(this.#pulled);
        this.#unplayed = this.#toSpeaker.convert(this.#pulled);
      }
      const part = this.#unplayed.subarray(0, output.length - filled);
      output.set(part, filled);
      filled += part.length;
      this.#unplayed = this.#unplayed.subarray(part.length);
    }
  }
}

scope.registerProcessor("sound", Sound);
