import { pathToFileURL } from 'node:url'

/** The released package. Throws where the git history lacks it. */
export async function loadRelease(): Promise<typeof import('kitemesh')> {
  const { buildRelease } = await import(pathToFileURL('.ci/release.mjs').href)
  const folder: string | undefined = buildRelease()
  if (!folder) throw new Error('The release cannot be built here. Leave it out with --only')
  return import(pathToFileURL(`${folder}/dist/node/node.js`).href)
}
