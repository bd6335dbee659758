// Columns over time or over a title's length, as SVG that stretches to its box.

/** @type {(tag: string, attributes: Record<string, string>, ...children: Element[]) => Element} */
function createSvgElement(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

/**
 * Each column is an index below `width` and a height from 0 to 1. `marks` are indexes too.
 * @type {(width: number, columns: [number, number][], label: string, marks?: number[]) => Element}
 */
export function renderPlot(width, columns, label, marks = []) {
  const area = columns.map(([index, height]) => `M${index} 1v${-height}h1V1z`).join("");
  const tops = columns.map(([index, height]) => `M${index} ${1 - height}h1`).join("");
  return createSvgElement(
    "svg",
    { class: "plot", viewBox: `0 0 ${width} 1`, preserveAspectRatio: "none", role: "img", "aria-label": label },
    createSvgElement("path", { class: "marks", d: marks.map((index) => `M${index} 0V1`).join("") }),
    createSvgElement("path", { class: "area", d: area }),
    createSvgElement("path", { class: "tops", d: tops }),
  );
}
