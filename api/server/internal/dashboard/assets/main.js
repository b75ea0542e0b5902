// Asks the controller once a second, and keeps what is selected in the page's address, so that a link shows the same.

import {load, showHealth, showRacks, showStatus} from "./racks.js";
import {remember, showExplanation, showServices} from "./services.js";

const pollEvery = 1000;
let allWarnings = false;
let asked = 0;
let timer = 0;

/** @param {string} route @param {Record<string, string>} query @returns {Promise<object>} */
async function get(route, query) {
  const set = Object.entries(query).filter(([, value]) => value);
  const token = sessionStorage.getItem("token");
  const headers = token ? {Authorization: `Bearer ${encodeURI(token)}`} : {};
  const response = await fetch(`v1/${route}?${new URLSearchParams(set)}`, {headers, signal: AbortSignal.timeout(10_000)});
  const body = await response.json();
  if (!response.ok) throw Object.assign(new Error(body.error), body);
  return body;
}

/** @returns {URLSearchParams} */
function chosen() {
  return new URLSearchParams(location.hash.slice(1));
}

/** @param {string} key @param {string} value */
function choose(key, value) {
  const all = chosen();
  all.set(key, value);
  history.replaceState(null, "", "#" + all);
}

/** @param {number} turn the answers to an earlier one are dropped */
async function refresh(turn) {
  const status = await get("status", {hosts: "false"});
  const direction = chosen().get("direction") === "rx" ? "rx" : "tx";
  if (!chosen().has("rack") && status.racks.length > 0) {
    choose("rack", status.racks.reduce((a, b) => (load(b, direction) > load(a, direction) ? b : a)).name);
  }
  const typed = (id) => document.getElementById(id).value.trim().toLowerCase();
  const view = {direction, rack: chosen().get("rack"), service: chosen().get("service"), findRack: typed("find-rack"), findService: typed("find-service")};
  if (turn !== asked) return;
  for (const button of document.querySelectorAll("#direction button")) button.ariaPressed = button.value === direction;
  showStatus(status, allWarnings);
  showRacks(status, view);

  const [tree, explanation] = await Promise.all([
    get("services", {rack: view.rack}),
    view.service ? get("explain", {service: view.service, rack: view.rack, direction}) : undefined,
  ]);
  if (turn !== asked) return;
  remember(tree, performance.now());
  showServices(tree, view);
  showExplanation(explanation);
}

async function poll() {
  const turn = ++asked;
  clearTimeout(timer);
  try {
    await refresh(turn);
    document.body.classList.remove("stale");
  } catch (error) {
    if (error.code === "unauthorized") {
      showHealth("notice", sessionStorage.getItem("token") ? "That token is not valid" : "Locked");
      document.body.classList.add("stale");
      document.getElementById("login").hidden = false;
      return;
    }
    if (error.code === "not_found" && error.parameter) {
      choose(error.parameter, ""); // it has left the documents
    } else {
      showHealth("critical", error.code ? error.message : "No answer from the controller");
      document.body.classList.add("stale");
    }
  }
  if (turn === asked) timer = setTimeout(poll, pollEvery);
}

document.addEventListener("click", ({target}) => {
  const {rack, service} = target.closest("[data-rack], [data-service]")?.dataset ?? {};
  if (rack) choose("rack", rack);
  else if (service) choose("service", service === chosen().get("service") ? "" : service);
  else if (target.id === "fabric") choose("rack", "");
  else if (target.id === "all-warnings") allWarnings = !allWarnings;
  else if (target.matches("#direction button")) choose("direction", target.value);
  else return;
  poll();
});
document.querySelector("main").addEventListener("input", poll);
document.getElementById("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", document.getElementById("token").value.trim());
  event.target.reset();
  event.target.hidden = true;
  poll();
});
addEventListener("hashchange", poll);
poll();
