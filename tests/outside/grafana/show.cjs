// Puts a table through a panel's transformations and overrides with Grafana's own library.
// Reads {panel, rows, variables} from stdin, and prints what each cell would show and where it would lead.

const { JSDOM } = require("jsdom");

const { window } = new JSDOM("", { url: "http://localhost/" });
Object.assign(globalThis, { window, document: window.document });
globalThis.navigator ??= window.navigator;
const grafana = require("@grafana/data");
const { lastValueFrom } = require("rxjs");

const { panel, rows, variables } = JSON.parse(require("node:fs").readFileSync(0, "utf8"));

// Grafana's application fills both registries, and the library leaves them empty.
grafana.standardTransformersRegistry.setInit(() =>
  Object.values(grafana.standardTransformers)
    .filter((one, at, all) => all.findIndex((other) => other.id === one.id) === at)
    .map((transformation) => ({ id: transformation.id, name: transformation.id, transformation })),
);
const overridden = new Set(panel.fieldConfig.overrides.flatMap(({ properties }) => properties.map(({ id }) => id)));
const registry = new grafana.FieldConfigOptionsRegistry(() =>
  [...overridden].map((id) => {
    const isCustom = id.startsWith("custom.");
    return { id, isCustom, path: isCustom ? id.slice(7) : id, process: (value) => value, shouldApply: () => true };
  }),
);

function interpolate(text, scoped) {
  const context = scoped?.__dataContext?.value;
  const field = (name) => {
    const { frame, rowIndex } = context;
    return grafana.getFieldDisplayValuesProxy({ frame, rowIndex })[name]?.text ?? `<no field ${name}>`;
  };
  return text.replace(/\$\{__data\.fields\.(\w+)\}|\$\{?(\w+)\}?/g, (all, own, name) => (own ? field(own) : (variables[name] ?? all)));
}

async function show() {
  const fields = Object.keys(rows[0]).map((name) => {
    const values = rows.map((row) => row[name]);
    const type = name === "Time" ? "time" : values.some((value) => typeof value === "string") ? "string" : "number";
    return { name, type, values };
  });
  const data = await lastValueFrom(grafana.transformDataFrame(panel.transformations, [grafana.createDataFrame({ fields })]));
  const options = { fieldConfig: panel.fieldConfig, fieldConfigRegistry: registry, theme: grafana.createTheme() };
  const [frame] = grafana.applyFieldOverrides({ data, replaceVariables: interpolate, ...options });
  const shown = frame.fields.filter((field) => !field.config.custom?.hideFrom?.viz);
  const cell = (field, valueRowIndex) => ({
    text: grafana.formattedValueToString(field.display(field.values[valueRowIndex])),
    links: field.getLinks({ valueRowIndex }).map((link) => link.href),
  });
  const row = (_, at) => Object.fromEntries(shown.map((field) => [grafana.getFieldDisplayName(field, frame), cell(field, at)]));
  console.log(JSON.stringify(Array.from({ length: frame.length }, row)));
}

show();
