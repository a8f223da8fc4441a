// The key M, and typing that misses the message box.

/** @import {Mute} from "./mute.js" */
import { find } from "./dom.js";

/** Two letters this close together are part of a word. */
const WORD_PAUSE_MS = 1000;

const message = find("text", HTMLInputElement);

/** @param {Mute} mute */
export function listenToKeys(mute) {
  let lastLetter = -Infinity;
  /**
   * The last M, in case it was the start of a word.
   * @type {{key: string, time: number} | undefined}
   */
  let lastM;
  document.onkeydown = (event) => {
    const { key, target, timeStamp: time } = event;
    const isCharacter = key?.length === 1 && key !== " ";
    if (!(isCharacter || key === "Backspace") || isTextField(target) || event.ctrlKey || event.metaKey || event.altKey) return;
    if (isM(event)) {
      // A list would take it for the first letter of a choice.
      event.preventDefault();
      if (event.repeat || (mute.isMuted && time - lastLetter < WORD_PAUSE_MS)) return;
      lastM = { key, time };
      return mute.set(!mute.isMuted);
    }
    const start = lastM && time - lastM.time < WORD_PAUSE_MS ? lastM.key : "";
    lastLetter = time;
    lastM = undefined;
    if (start) mute.set(true);
    // This key's letter goes to whatever has the focus afterwards.
    message.focus();
    if (document.activeElement === message) message.value += start;
  };
}

/**
 * Layouts with no Latin letters have it where English keyboards do.
 * @param {KeyboardEvent} event
 */
function isM({ key, code }) {
  return key.toLowerCase() === "m" || (code === "KeyM" && !/[ -~\p{Script=Latin}]/u.test(key));
}

/** @param {EventTarget | null} target */
function isTextField(target) {
  return target instanceof HTMLInputElement && ["text", "search"].includes(target.type) && !target.readOnly;
}
