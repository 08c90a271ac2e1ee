/** All that the status page loads. */

export const ICON = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 32 32">
<rect width="32" height="32" rx="7" fill="#3559c7"/>
<path d="M12 5v12m0 6v4M20 5v4m0 6v12" stroke="#a9bcf5" stroke-width="4"/>
<path d="M5 12h4m6 0h12M5 20h12m6 0h4" stroke="#fff" stroke-width="4"/>
</svg>`;

/** A section in which text is selected is left alone, so that a client's ID can be copied. */
export const SCRIPT = `
const main = document.querySelector('main');
const stale = document.getElementById('stale');
let shownAt = new Date();

async function refresh() {
  const response = await fetch(location.origin + location.pathname, { signal: AbortSignal.timeout(15000) });
  if (!response.ok) throw new Error(response.statusText);
  const fresh = new DOMParser().parseFromString(await response.text(), 'text/html');
  const sections = [...fresh.querySelector('main').children];
  document.title = fresh.title;
  if (sections.length !== main.children.length) return main.replaceChildren(...sections);
  const selection = getSelection();
  for (const section of sections) {
    const old = document.getElementById(section.id);
    const isSelected = section.id !== 'health' && !selection.isCollapsed && old.contains(selection.anchorNode);
    if (isSelected || old.isEqualNode(section)) continue;
    const scrolled = old.querySelector('.scroll')?.scrollLeft;
    old.replaceWith(section);
    section.querySelector('.scroll')?.scrollTo(scrolled, 0);
  }
}

for (;;) {
  await new Promise((resolve) => setTimeout(resolve, 2000));
  try {
    await refresh();
    shownAt = new Date();
    stale.hidden = true;
  } catch {
    document.title = 'Weft: no answer';
    stale.textContent = 'Control does not answer. This is how things were at ' + shownAt.toLocaleTimeString() + '.';
    stale.hidden = false;
  }
}
`;

export const STYLE = `
:root {
  color-scheme: light dark;
  --page: #f4f5f8; --card: #fff; --line: #e2e5ec; --text: #1b2130; --faint: #626b7f;
  --good: #17794a; --busy: #3559c7; --warn: #a85d00; --bad: #c22f2f; --teal: #0e9384; --pale: #b4c4f2; --amber: #eba337;
}
@media (prefers-color-scheme: dark) {
  :root {
    --page: #11141b; --card: #1a1f2a; --line: #2b3242; --text: #e4e8f1; --faint: #97a0b5;
    --good: #4cc38a; --busy: #7c9bff; --warn: #f0b04e; --bad: #ff7b72; --teal: #3ccfbc; --pale: #3a4a7d;
  }
}
.good { --tone: var(--good); }
.busy, .read, .primary { --tone: var(--busy); }
.warn { --tone: var(--warn); }
.bad, .lost { --tone: var(--bad); }
.plain { --tone: var(--faint); }
.written { --tone: var(--teal); }
.replica { --tone: var(--pale); }
.relayed, .incoming { --tone: var(--amber); }

* { box-sizing: border-box; margin: 0; }
body {
  max-width: 1240px; margin: auto; padding: 18px 24px 24px; background: var(--page); color: var(--text);
  font: 14px/1.45 system-ui, sans-serif; font-variant-numeric: tabular-nums;
}
code { font: 12.5px ui-monospace, monospace; }
a { color: var(--busy); }
small, dt, th, header p, .empty, .software, .x, .y { color: var(--faint); }
body > header { display: flex; align-items: center; gap: 10px; margin-bottom: 16px; }
body > header img { width: 28px; }
body > header a { margin-left: auto; }
h1 { font-size: 20px; }

main { display: grid; grid-template-columns: minmax(0, 3fr) minmax(0, 2fr); gap: 12px; }
main > section { grid-column: 1 / -1; }
@media (min-width: 1100px) { #traffic, #mds { grid-column: auto; } }
.card { padding: 13px 16px; border: 1px solid var(--line); border-radius: 10px; background: var(--card); }
.card > header { display: flex; flex-wrap: wrap; justify-content: space-between; gap: 2px 16px; margin-bottom: 8px; }
.card h2 { font-size: 15px; }
.card > header p { font-size: 13px; }

#stale { margin-bottom: 12px; padding: 12px 16px; border-radius: 10px; background: var(--bad); color: var(--card); }
#stale:not([hidden]) + main { opacity: 0.45; filter: grayscale(1); }
#health {
  display: flex; flex-wrap: wrap; align-items: baseline; gap: 0 16px; padding: 14px 18px; border-radius: 10px;
  border: 1px solid color-mix(in srgb, var(--tone) 35%, var(--card));
  background: color-mix(in srgb, var(--tone) 10%, var(--card));
}
#health h2 { color: var(--tone); font-size: 22px; }
#health p { font-size: 15px; }
dl { display: grid; grid-template-columns: repeat(auto-fit, minmax(150px, 1fr)); gap: 12px; }
dt { font-size: 13px; }
dd { font-size: 23px; font-weight: 600; }

.scroll { overflow-x: auto; }
table { width: 100%; border-collapse: collapse; white-space: nowrap; }
th, td { padding: 6px 14px 6px 0; text-align: left; }
th { font-size: 12.5px; font-weight: 500; }
td { border-top: 1px solid var(--line); }
th:last-child, td:last-child { padding-right: 0; }
.number { text-align: right; }
bdi { display: block; max-width: 290px; overflow: hidden; text-overflow: ellipsis; }
.name { font-weight: 600; }
.software { font-size: 12px; }
.badge {
  padding: 2px 9px; border-radius: 10px; color: var(--tone); font-size: 12.5px; font-weight: 600;
  background: color-mix(in srgb, var(--tone) 13%, var(--card));
}
.bar { display: flex; align-items: center; gap: 8px; }
progress { width: 84px; height: 6px; overflow: hidden; border: 0; border-radius: 3px; appearance: none; background: var(--line); }
progress::-webkit-progress-bar { background: var(--line); }
progress::-webkit-progress-value { background: var(--tone); }
progress::-moz-progress-bar { background: var(--tone); }
.key { display: inline-block; }
.key + .key { margin-left: 14px; }
.key i { display: inline-block; width: 10px; height: 10px; margin-right: 5px; border-radius: 2px; background: var(--tone); }

.chart, .slots { display: grid; grid-template-columns: auto minmax(0, 1fr); gap: 3px 10px; }
.x, .y { display: flex; justify-content: space-between; font-size: 12px; }
.x { grid-column: 2; }
.y { flex-direction: column; text-align: right; line-height: 0; margin: 8px 0 3px; }
.chart svg { width: 100%; height: 110px; margin: 8px 0 3px; overflow: visible; }
.chart path { fill: none; stroke: var(--tone); stroke-width: 2; stroke-linejoin: round; vector-effect: non-scaling-stroke; }
.chart .grid { stroke: var(--line); stroke-width: 1; }
.slots svg { width: 100%; height: 20px; background: var(--page); }
.slots rect { fill: var(--tone); }
`;
