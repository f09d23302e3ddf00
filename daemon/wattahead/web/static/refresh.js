// Swaps in a fresh copy of the page, which keeps the scroll position, and owns up when there is none.
const EVERY_MS = 15000;

async function refresh() {
  if (document.hidden) return;
  const warning = document.getElementById("unreachable");
  try {
    // Built from parts, since fetch refuses an address that was typed with a password in it.
    const address = location.origin + location.pathname + location.search;
    const response = await fetch(address, { signal: AbortSignal.timeout(EVERY_MS) });
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    const [shown, fresh] = [document, page].map((root) => root.querySelector("main"));
    fresh.querySelector("details")?.toggleAttribute("open", shown.querySelector("details[open]") !== null);
    if (!shown.isEqualNode(fresh)) shown.replaceWith(document.adoptNode(fresh));
    warning.hidden = true;
  } catch {
    warning.hidden = false;
  }
}

setInterval(refresh, EVERY_MS);
document.addEventListener("visibilitychange", refresh);
