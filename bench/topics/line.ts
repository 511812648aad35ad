/** The message of every case. */
export interface Line {
  n: number
  text: string
}

export const lineOf = (n: number): Line => ({ n, text: 'A line of a chat, of about usual length' })
