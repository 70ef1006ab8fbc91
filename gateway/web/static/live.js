// Runs the live page: shows what the address names, and keeps it up to date.

import { apiUrl } from "./actions.js";
import { icon } from "./alerts.js";
import { el, render } from "./dom.js";
import { duration } from "./format.js";
import { ListPage } from "./list-page.js";
import { PackPage } from "./pack-page.js";

const UPDATE_EVERY_MS = 2000;
const PATIENCE_MS = 10_000;

/** The service answered, and said no. */
class Refusal extends Error {}
/** No answer came, or none from the service. */
class Silence extends Error {}

const main = document.querySelector("main");
const notices = document.querySelector(".notices");
const listPage = new ListPage(refresh);
const packPage = new PackPage(refresh);
let page = listPage;
let running = new AbortController();
let timer;
let answeredAt = Date.now();

async function get(path, query, signal) {
  const given = Object.entries(query ?? {}).filter(([, value]) => value !== undefined);
  const url = apiUrl(`${path}?${new URLSearchParams(given)}`);
  let response, answer;
  try {
    response = await fetch(url, { signal });
    answer = await response.json();
  } catch {
    throw new Silence(`The service has not answered for ${duration((Date.now() - answeredAt) / 1000)}.`);
  }
  if (!response.ok) throw new Refusal(answer.error);
  return answer;
}

/** Updates now. An update that is under way is dropped, so that a slow answer cannot undo a newer one. */
async function refresh() {
  running.abort();
  const own = (running = new AbortController());
  clearTimeout(timer);
  timer = setTimeout(() => own.abort(), PATIENCE_MS);
  try {
    const problems = await page.update((path, query) => get(path, query, own.signal));
    answeredAt = Date.now();
    notify("warning", problems);
  } catch (error) {
    if (own !== running) return;
    if (!(error instanceof Refusal || error instanceof Silence)) reportError(error);
    notify("critical", [error instanceof Refusal ? error.message : `${error.message} What you see is out of date.`]);
  }
  clearTimeout(timer);
  if (!document.hidden) timer = setTimeout(refresh, UPDATE_EVERY_MS);
}

function notify(severity, sentences) {
  render(notices, sentences.map((sentence) => el(`p.notice.${severity}`, icon(severity), sentence)));
  main.classList.toggle("out-of-date", severity === "critical");
}

function route() {
  const [, pack, choice] = location.hash.match(/^#\/packs\/([^?]+)\??(.*)$/) ?? [];
  page = pack ? packPage : listPage;
  if (pack) packPage.open(pack, new URLSearchParams(choice));
  document.title = `${page.title} · packwatch`;
  document.querySelector(".back").hidden = !pack;
  main.replaceChildren(page.node);
  scrollTo(0, 0);
  refresh();
}

addEventListener("hashchange", route);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
route();
