// The tree of services, with usage over time, and the explanation of one.

import {capacityOf, cells, count, node, rate, show, table} from "./dom.js";

const [mostRows, mostRules] = [100, 8];
const [shortestSpan, longestSpan] = [30_000, 120_000];
const [width, height] = [240, 40];

/** @type {Map<string, Array<{at: number, services: Map<string, object>}>>} the answers so far, by place */
const past = new Map();

/** @param {object} tree @param {number} now */
export function remember(tree, now) {
  const place = tree.name ?? "";
  past.set(place, [...past.get(place) ?? [], {at: now, services: new Map(tree.services.map((s) => [s.path, s]))}]);
  for (const [key, samples] of past) past.set(key, samples.filter((sample) => now - sample.at <= longestSpan));
}

/** @param {object} tree @param {string} path @param {string} direction @returns {Element} */
function chart(tree, path, direction) {
  const samples = past.get(tree.name ?? "").filter((sample) => sample.services.has(path));
  const shares = samples.map((sample) => sample.services.get(path)[direction]);
  const capacity = capacityOf(tree, direction) ?? Infinity;
  const cap = (share) => (share.max_bps !== null && share.max_bps <= capacity ? share.max_bps : null);
  const top = Math.max(1e5, capacityOf(tree, direction) / 20, ...shares.flatMap((share) => [share.usage_bps, share.guarantee_bps, cap(share)]));
  const now = samples.at(-1).at;
  const span = Math.max(shortestSpan, now - samples[0].at);
  const x = (i) => (width * (1 - (now - samples[i].at) / span)).toFixed(1);
  const y = (bps) => (height - 1 - (height - 4) * bps / top).toFixed(1);
  const usage = shares.map((share, i) => `${x(i)},${y(share.usage_bps)}`).join(" ");
  const level = (of) => shares.map((share, i) => (of(share) ? `${i && of(shares[i - 1]) ? "L" : `M${i ? x(i) : 0},${y(of(share))} L`}${x(i)},${y(of(share))}` : "")).join(" ");
  return node("svg", {"viewBox": `0 0 ${width} ${height}`, "preserveAspectRatio": "none", "role": "img", "aria-label": `Usage of ${path}, up to ${rate(top)}`},
    node("path", {class: "area", d: `M${x(0)},${height} ${usage} ${width},${height}Z`}),
    node("path", {class: "usage", d: "M" + usage}),
    node("path", {class: "guarantee", d: level((share) => share.guarantee_bps)}),
    node("path", {class: "cap", d: level(cap)}));
}

/** @param {number | undefined} stated @returns {Element | false} the percentage that a rate comes from */
function percent(stated) {
  return stated > 0 && node("small", {}, `${stated}%`);
}

/** @param {object} share @returns {Element | false} */
function priority(share) {
  return share.priority !== undefined && node("small", {}, `priority ${share.priority}`);
}

/** @param {object} tree @param {{service: string, direction: string, findService: string}} view */
export function showServices(tree, view) {
  const place = tree.name ? `${tree.scope === "machine" ? "on host" : "in rack"} ${tree.name}` : "across the fabric";
  const capacity = capacityOf(tree, view.direction);
  show("services-title", `Services ${place}`, capacity !== null && node("span", {class: "quiet"}, ` · ${rate(capacity)} to share`));
  document.getElementById("fabric").hidden = tree.scope !== "rack";
  let found = tree.services.filter((s) => s.path.toLowerCase().includes(view.findService));
  const total = found.length;
  if (total > mostRows) found = found.filter((s) => s[view.direction].usage_bps + s[view.direction].in_rack_bps > 0).slice(0, mostRows);
  show("services", table(["Service", "Over time", "Usage", "Guarantee", "Cap", "Limited by"], found.map((service) => {
    const share = service[view.direction];
    const names = view.findService ? [service.path] : service.path.split("/");
    return node("tr", {"data-service": service.path, "aria-current": service.path === view.service}, cells(
      node("span", {class: "branch", style: `--depth: ${names.length - 1}`}, node("button", {class: "name"}, names.at(-1)),
        service.description && node("small", {title: service.description}, service.description)),
      chart(tree, service.path, view.direction),
      [rate(share.usage_bps), share.in_rack_bps > 0 && node("small", {}, `+${rate(share.in_rack_bps)} in rack`)],
      [share.guarantee_bps ? rate(share.guarantee_bps) : "–", percent(share.guarantee_percent), priority(share)],
      [share.max_bps === null ? "–" : rate(share.max_bps), percent(share.max_percent)],
      node("span", {class: "limit"}, share.limited_by)));
  })), found.length < total && node("p", {class: "quiet"}, `${count(total - found.length, "more service")}, idle or further down. Search to see them.`));
}

/** @param {object} finding @returns {Element} */
function describe(finding) {
  const list = (title, items) => items?.length > 0 && [node("h4", {}, title), node("ul", {}, items.map((item) => node("li", {}, item)))];
  return node("article", {},
    node("p", {class: "verdict"}, finding.summary, finding.hosts > 1 && ` The same holds on ${count(finding.hosts - 1, "more host")}.`),
    table(["Scope", "Capacity", "Guarantee", "Cap", "Demand", "Allocation", "Usage"], finding.scopes.map((s) =>
      node("tr", {class: s.scope === finding.constraint?.scope && "binding"}, cells(`${s.scope} ${s.name ?? ""}`,
        rate(s.capacity_bps), [rate(s.guarantee_bps), percent(s.guarantee_percent), priority(s)], [rate(s.max_bps), percent(s.max_percent)],
        ...[s.demand_bps, s.allocation_bps, s.usage_bps].map(rate))))),
    list("Who has the rest", finding.holders?.map((h) => `${h.service}${h.elsewhere ? " on other hosts" : ""}: ${rate(h.allocation_bps)}${h.priority ? `, with priority ${h.priority}` : ""}`)),
    list("What would raise it", finding.remedies));
}

/** @param {Array<{service: string, text?: string, stated_at: string}>} rules @returns {Element} */
function describeRules(rules) {
  const items = rules.slice(0, mostRules).map((rule) => node("li", {}, `${rule.service}: `,
    rule.text ? node("code", {}, rule.text) : "not yours to read", node("span", {class: "quiet"}, ` at ${rule.stated_at}`)));
  return node("article", {id: "rules"}, node("h4", {}, "What chooses its traffic"), node("ul", {}, items),
    rules.length > mostRules && node("p", {class: "quiet"}, `${count(rules.length - mostRules, "more rule")}.`));
}

/** @param {object | undefined} explanation */
export function showExplanation(explanation) {
  show("explanation", explanation && [
    node("h3", {}, explanation.service, explanation.description && node("small", {}, explanation.description)),
    ...explanation.findings.map(describe),
    ...[explanation.omitted > 0 && `${count(explanation.omitted, "more finding")} on other hosts.`, ...explanation.notes ?? []]
      .filter(Boolean).map((note) => node("p", {class: "quiet"}, note)),
    explanation.rules && describeRules(explanation.rules),
  ]);
}
