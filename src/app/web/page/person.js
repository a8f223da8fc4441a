// The dialog about one person: their volume and side for the visitor's own ears, and a moderator's powers.

/** @import {Member} from "./link.js" */
/** @import {Moderator} from "./moderator.js" */
/** @import {People} from "./people.js" */
/** @import {Volumes} from "./volumes.js" */
import { find, findDialog, setText } from "./dom.js";
import { PRESENCE } from "./link.js";

const dialog = findDialog("person");
const slider = find("volume", HTMLInputElement);
const side = find("pan", HTMLInputElement);
const unheard = find("unheard", HTMLInputElement);
const promote = find("promote", HTMLElement);
const silence = find("silence", HTMLElement);

export class PersonDialog {
  #people;
  #volumes;
  #moderator;
  /** @type {Member} */
  #member = { ssrc: 0, name: "", presence: 0 };

  /**
   * @param {People} people
   * @param {Volumes} volumes
   * @param {Moderator} moderator
   * @param {() => void} changeVolumes
   */
  constructor(people, volumes, moderator, changeVolumes) {
    this.#people = people;
    this.#volumes = volumes;
    this.#moderator = moderator;
    const change = (/** @type {Partial<import("./volumes.js").Volume>} */ volume) => {
      volumes.set(this.#member.name, volume);
      people.update([this.#member], []);
      this.refresh();
      changeVolumes();
    };
    slider.oninput = () => change({ percent: slider.valueAsNumber, isMuted: false });
    side.oninput = () => change({ pan: side.valueAsNumber });
    unheard.onchange = () => change({ isMuted: unheard.checked });
    const act = (/** @type {() => string} */ verb) => () => {
      dialog.close();
      moderator.actOn(this.#member.name, verb());
    };
    promote.onclick = act(() => (this.#has("promoted") ? "demote" : "promote"));
    silence.onclick = act(() => (this.#has("silenced") ? "unmute" : "mute"));
    find("remove", HTMLElement).onclick = act(() => "remove");
    find("ban", HTMLElement).onclick = act(() => "ban");
  }

  /** @param {Member} member It must be kept up to date. */
  open(member) {
    this.#member = member;
    dialog.showModal();
    this.refresh();
  }

  refresh() {
    if (!dialog.open) return;
    const { ssrc, name } = this.#member;
    if (!this.#people.all.has(ssrc)) return dialog.close();
    const isOwn = ssrc === this.#people.own;
    const { percent, isMuted, pan } = this.#volumes.of(name);
    setText(find("person-name", HTMLElement), name);
    find("person-state", HTMLElement).replaceChildren(...this.#people.describe(this.#member));
    find("ears", HTMLElement).hidden = isOwn;
    slider.valueAsNumber = percent;
    setText(find("percent", HTMLElement), `${percent}%`);
    side.valueAsNumber = pan;
    setText(find("side", HTMLElement), pan === 0 ? "centre" : `${Math.abs(pan)}% ${pan < 0 ? "left" : "right"}`);
    unheard.checked = isMuted;
    // A moderator whom another has muted can lift that, as in the terminal.
    find("powers", HTMLElement).hidden = !this.#moderator.isActive || (isOwn && !this.#has("silenced"));
    promote.hidden = !this.#has("promoted") && !(this.#has("listener") && this.#has("hand"));
    setText(promote, this.#has("promoted") ? "Make a listener again" : "Let speak");
    silence.hidden = this.#has("listener");
    setText(silence, this.#has("silenced") ? "Allow to unmute" : "Mute for everyone");
    for (const id of ["remove", "ban"]) find(id, HTMLElement).hidden = isOwn;
  }

  /** @param {keyof typeof PRESENCE} flag */
  #has(flag) {
    return (this.#member.presence & PRESENCE[flag]) !== 0;
  }
}
