// Who is there, and who is talking.

/** @import {Member} from "./link.js" */
/** @import {Volumes} from "./volumes.js" */
import { find, make, setText, tint } from "./dom.js";
import { PRESENCE } from "./link.js";

/** Up to so many people get large tiles. From one more on, they can be searched. */
const FEW = 9;
/** A longer name gets a tile twice as wide. */
const LONG_NAME = 26;
/** A talker stays marked through a pause of this length. */
const HANGOVER_MS = 1200;

const list = find("people", HTMLElement);
const search = find("search", HTMLInputElement);
const talkers = find("talkers", HTMLElement);

/** @typedef {Member & {tile: HTMLElement, flags: HTMLElement}} Entry */

export class People {
  own = 0;
  /**
   * In the order of arrival.
   * @type {Map<number, Entry>}
   */
  all = new Map();
  #volumes;
  #select;
  /**
   * When each talker stops being shown as one.
   * @type {Map<number, number>}
   */
  #talking = new Map();
  #timer = 0;

  /**
   * @param {Volumes} volumes
   * @param {(member: Member) => void} select
   */
  constructor(volumes, select) {
    this.#volumes = volumes;
    this.#select = select;
    search.oninput = () => this.#arrange();
    this.showTalking([]);
  }

  /** @param {number} own */
  restart(own) {
    this.own = own;
    this.update([], [...this.all.keys()]);
  }

  /**
   * @param {Member[]} changed
   * @param {number[]} gone
   */
  update(changed, gone) {
    for (const ssrc of gone) {
      this.all.get(ssrc)?.tile.remove();
      this.all.delete(ssrc);
    }
    for (const member of changed) {
      const entry = Object.assign(this.all.get(member.ssrc) ?? this.#makeEntry(member), member);
      this.all.set(member.ssrc, entry);
      entry.flags.replaceChildren(...this.describe(entry));
    }
    this.#arrange();
  }

  /** @param {number[]} talking */
  showTalking(talking) {
    talking.forEach((ssrc) => this.#talking.set(ssrc, Infinity));
    for (const [ssrc, until] of this.#talking) {
      if (until === Infinity && !talking.includes(ssrc)) this.#talking.set(ssrc, performance.now() + HANGOVER_MS);
    }
    this.#markTalkers();
  }

  /**
   * What there is to say of a member, with commas between.
   * @param {Member} member
   */
  describe({ ssrc, name, presence }) {
    const has = (/** @type {keyof typeof PRESENCE} */ flag) => (presence & PRESENCE[flag]) !== 0;
    const isOwn = ssrc === this.own;
    const { percent, isMuted } = this.#volumes.of(name);
    /** @type {[boolean, string, string][]} */
    const flags = [
      [isOwn, "you", ""],
      [has("hand"), "hand raised", "urgent"],
      [has("moderator"), "moderator", ""],
      [has("listener"), "listener", ""],
      [has("silenced"), "muted by a moderator", "bad"],
      [has("muted") && !has("silenced") && !has("listener"), "muted", "bad"],
      [has("deafened"), "hears nobody", "bad"],
      [has("poorLink"), "poor link", "urgent"],
      [!isOwn && (isMuted || percent !== 100), isMuted ? "muted for me" : `${percent}%`, ""],
    ];
    return flags.filter(([holds]) => holds).flatMap(([, text, style], index) => [index > 0 ? ", " : "", make("span", style, text)]);
  }

  /** @param {Member} member */
  #makeEntry({ ssrc, name }) {
    const avatar = tint(make("span", "avatar", ([...name][0] ?? "").toUpperCase()), name);
    avatar.setAttribute("aria-hidden", "true");
    const flags = make("span", "flags");
    const button = make("button", "", avatar, make("span", "", make("bdi", "", name), flags));
    const entry = { ssrc, name, presence: 0, flags, tile: make("li", name.length > LONG_NAME ? "long" : "", button) };
    button.onclick = () => this.#select(entry);
    return entry;
  }

  /** We come first, and then the raised hands. Talking moves nobody, so that a tile can be clicked. */
  #arrange() {
    const rank = (/** @type {Entry} */ { ssrc, presence }) => (ssrc === this.own ? 0 : presence & PRESENCE.hand ? 1 : 2);
    const entries = [...this.all.values()].sort((a, b) => rank(a) - rank(b));
    const wanted = fold(search.value.trim());
    let next = list.firstElementChild;
    for (const { tile, name } of entries) {
      tile.hidden = !!wanted && !fold(name).includes(wanted);
      // A tile that is moved loses the focus, so those in place are left alone.
      if (tile === next) next = tile.nextElementSibling;
      else list.insertBefore(tile, next);
    }
    list.classList.toggle("few", entries.length <= FEW && !wanted);
    list.style.setProperty("--columns", String(Math.ceil(Math.sqrt(entries.length))));
    list.style.setProperty("--narrow-columns", entries.length > 2 ? "2" : "1");
    search.hidden = entries.length <= FEW && !search.value;
    setText(find("count", HTMLElement), String(entries.length));
    setText(find("nobody", HTMLElement), wanted && entries.every(({ tile }) => tile.hidden) ? "Nobody here has that name." : "");
    this.#markTalkers();
  }

  #markTalkers() {
    const now = performance.now();
    const names = [];
    for (const [ssrc, until] of this.#talking) {
      const entry = this.all.get(ssrc);
      entry?.tile.classList.toggle("talking", until > now);
      if (until <= now) this.#talking.delete(ssrc);
      else if (entry) names.push(entry.name);
    }
    const label = names.length > 0 ? "Talking:" : "Nobody is talking";
    if (talkers.textContent !== label + names.join("")) talkers.replaceChildren(label, ...names.map((name) => Object.assign(make("bdi", "", name), { title: name })));
    const soonest = Math.min(...this.#talking.values());
    clearTimeout(this.#timer);
    if (soonest < Infinity) this.#timer = setTimeout(() => this.#markTalkers(), soonest - now + 1);
  }
}

/**
 * A search ignores case and accents.
 * @param {string} text
 */
function fold(text) {
  return text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
}
