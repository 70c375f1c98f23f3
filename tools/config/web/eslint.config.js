import js from "@eslint/js";

const PARSES_HTML = ["innerHTML", "outerHTML", "insertAdjacentHTML"];

export default [
  js.configs.recommended,
  {
    rules: {
      // tsc knows the browser's globals.
      "no-undef": "off",
      eqeqeq: "error",
      "prefer-const": "error",
      "no-restricted-syntax": [
        "error",
        ...PARSES_HTML.map((name) => ({
          selector: `Identifier[name="${name}"]`,
          message: "Names and command lines must stay text.",
        })),
      ],
    },
  },
];
