import { pathToFileURL } from 'node:url'

/** Where the released package is. Throws where the git history lacks it. */
export async function releaseFolder(): Promise<string> {
  const { buildRelease } = await import(pathToFileURL('.ci/release.mjs').href)
  const folder: string | undefined = buildRelease()
  if (!folder) throw new Error('The release cannot be built here. Leave it out with --only')
  return folder
}

export const loadRelease = async (): Promise<typeof import('kitemesh')> =>
  import(pathToFileURL(`${await releaseFolder()}/dist/node/node.js`).href)
