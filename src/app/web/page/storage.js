// What the page remembers. A browser may refuse to store anything, and the page then only forgets.

/** @typedef {"sessionStorage" | "localStorage"} Place The first is this tab's own, and outlasts a reload. */

/**
 * @template T
 * @param {string} key
 * @param {T} fallback Also stands in for a stored value of another type.
 * @param {Place} [place]
 * @returns {T}
 */
export function recall(key, fallback, place = "localStorage") {
  try {
    const value = JSON.parse(window[place].getItem(`conf.${key}`) ?? "");
    return value?.constructor === Object(fallback).constructor ? value : fallback;
  } catch {
    return fallback;
  }
}

/**
 * @param {string} key
 * @param {unknown} value
 * @param {Place} [place]
 */
export function remember(key, value, place = "localStorage") {
  try {
    window[place].setItem(`conf.${key}`, JSON.stringify(value));
  } catch {
    // The store is full or forbidden.
  }
}
