// Tells a browser that is too old for the page so. It is written for any browser, however old.

(function () {
  var isRecent =
    window.CSS && CSS.supports("color", "oklch(50% 0.1 0)") && CSS.supports("width", "1cqw") && "HTMLDialogElement" in window;
  var notice = document.getElementById("unloaded");
  var door = document.getElementById("door");
  if (isRecent || !notice || !door) return;
  notice.className = "final";
  notice.textContent =
    "This browser is too old for this page. Please update it, or open the link in Chrome or Edge 111, Firefox 115 or Safari 16, or a later one.";
  door.hidden = true;
})();
