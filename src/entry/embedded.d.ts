// Files that the build turns into modules, so that a bundler carries them along. package.json says where each is.

declare module '#console' {
  /** By file name. */
  export const files: Record<string, string>
}

declare module '#webrtc-helper' {
  /** A CommonJS script. */
  export const source: string
}
