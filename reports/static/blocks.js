// Draws the blocks of blocks.py. Every string goes in as a text node, so no name can be markup.
"use strict";

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

const BUILDERS = {
  text: (block) => element("p", block.tone, block.text),
  code(block) {
    const words = element("pre", "", block.text);
    return block.summary ? element("details", "", element("summary", "", block.summary), words) : words;
  },
  tiles: (block) =>
    element("dl", "tiles", ...block.tiles.map(([name, value]) =>
      element("div", "", element("dt", "", name), element("dd", "", value)))),
  table(block) {
    const row = (cells, tag) => element("tr", "", ...cells.map((cell, n) => element(n ? tag : "th", "", cell)));
    const table = element("table", block.words ? "words" : "figures",
      element("thead", "", ...(block.headings.length ? [row(block.headings, "th")] : [])),
      element("tbody", "", ...block.rows.map((cells) => row(cells, "td"))));
    return element("div", "table", ...(block.title ? [element("h3", "", block.title)] : []), element("div", "scroll", table));
  },
  choice(block) {
    const select = element("select", "", ...block.options.map(([value, name]) => new Option(name, value)));
    Object.assign(select, { name: block.name, ariaLabel: block.label, value: block.chosen });
    return element("label", "choice", element("span", "", block.label), select);
  },
  chart: (block) => element("figure", "", ...(block.title ? [element("h3", "", block.title)] : []), element("div", "plot")),
};

function plot(node, block, name) {
  const touch = matchMedia("(pointer: coarse)").matches; // A finger on a chart should scroll the page.
  Object.assign(node, { role: "img", ariaLabel: name });
  node.style.height = `${block.layout.height}px`;
  Plotly.react(node, block.data, { ...block.layout, dragmode: touch ? false : "zoom" }, {
    responsive: true,
    displaylogo: false,
    displayModeBar: touch ? false : "hover",
    modeBarButtons: [["toImage", "resetScale2d"]],
    toImageButtonOptions: { format: "svg", filename: name },
  });
}

// Only what has changed is touched, so that a zoom, a selection or an open list stays as it is.
function draw(sections) {
  const main = document.querySelector("main");
  sections.forEach((section, index) => {
    if (!main.children[index]) main.append(element("section", section.wide ? "wide" : "", element("h2", "", section.title)));
  });
  sections.forEach((section, index) => {
    const box = main.children[index];
    section.blocks.forEach((block, place) => {
      const drawn = JSON.stringify(block);
      let node = box.children[place + 1];
      if (node?.drawn === drawn) return;
      if (!(block.type === "chart" && node?.tagName === "FIGURE")) {
        const old = node;
        box.insertBefore((node = BUILDERS[block.type](block)), old ?? null);
        if (old) discard(old);
      }
      node.drawn = drawn;
      if (block.type === "chart") plot(node.lastChild, block, block.title || section.title);
    });
    [...box.children].slice(section.blocks.length + 1).forEach(discard);
  });
}

function discard(node) {
  node.querySelectorAll(".plot").forEach((old) => Plotly.purge(old));
  node.remove();
}
