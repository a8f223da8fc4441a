// Keeps the screen on during a meeting. A phone that sleeps may stop the page's sound.

let isWanted = false;
/** @type {Promise<WakeLockSentinel | undefined> | undefined} */
let lock;

/** @param {boolean} wanted */
export function keepAwake(wanted) {
  if (wanted === isWanted) return;
  isWanted = wanted;
  renew();
}

/** A browser releases the lock when the page is hidden, and may refuse it to save the battery. */
function renew() {
  lock?.then((held) => held?.release());
  lock = isWanted && !document.hidden ? navigator.wakeLock?.request("screen").catch(() => undefined) : undefined;
}

document.addEventListener("visibilitychange", renew);
// Safari gives the first lock only at a click.
document.addEventListener("click", async () => isWanted && !(await lock) && renew());
