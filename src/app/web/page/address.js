// What the page's address says: the room, and the invitation.

const base = new URL(document.baseURI);
const path = `${location.pathname}/`;

export const address = {
  /** Empty for the server's first room, until the server has said which that is. */
  room: path.slice(path.startsWith(base.pathname) ? base.pathname.length : 0).replace(/\/|index\.html/g, ""),

  /** Empty if there is no whole one. What follows it, such as a sentence's full stop, is left out. */
  get invitation() {
    return /^#invite=((conf1-)?[0-9a-f]{32})/.exec(location.hash.toLowerCase())?.[1] ?? "";
  },

  get isInvitationCut() {
    return /^#inv/i.test(location.hash) && !this.invitation;
  },

  /** The room's name is for a proxy, which can so spread rooms over servers. */
  get socket() {
    return `${base.href.replace("http", "ws")}room?name=${encodeURIComponent(this.room.toLowerCase())}`;
  },

  /**
   * From now on the page means this room, also after a reload, whichever is the server's first.
   * @param {string | null} room
   */
  pin(room) {
    if (!room) return;
    this.room = room;
    history.replaceState(null, "", `${base.href}${room}${location.hash}`);
  },

  /** @param {string} invitation */
  linkWith(invitation) {
    return `${base.href}${this.room}#invite=${invitation}`;
  },
};
