"""The table model as a Word document or an Excel workbook."""
